//! From a URL, the environment and the user's settings to a client.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::str::FromStr;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::http::HttpBuilder;
use object_store::multipart::MultipartStore;
use object_store::{ClientOptions, ObjectStore, RetryConfig};

use super::answers::{Connector, explain};
use super::profile::Profile;
use super::{Client, Driver};
use crate::error::{Error, Result};
use crate::remote::call::Attempt;
use crate::remote::url::Url;

/// By the names of their variables, in lower case.
pub type Values = BTreeMap<String, String>;

#[derive(Clone, Copy, PartialEq)]
enum Service {
    S3,
    Google,
    Azure,
    Http,
}

pub struct Settings {
    service: Service,
    /// The bucket or the container, or for HTTP the URL of the server with its options.
    bucket: String,
    values: Values,
}

impl Settings {
    pub fn new(url: &Url, given: &[(String, String)]) -> Result<Self> {
        let (service, prefix) = match &url.scheme[..] {
            "s3" | "s3a" => (Service::S3, "aws_"),
            "gs" => (Service::Google, "google_"),
            "az" | "abfs" | "abfss" => (Service::Azure, "azure_"),
            "http" | "https" => (Service::Http, "\0"),
            other => {
                return Err(Error::invalid(format!(
                    "a URL starts with s3://, gs://, az:// or https://, not with {other}://"
                )));
            }
        };
        if let Some((name, _)) = given.iter().find(|it| !is_known(&it.0)) {
            return Err(Error::invalid(format!("there is no setting {name:?}")));
        }
        let variables = std::env::vars_os().filter_map(|(name, value)| {
            let name = name.into_string().ok()?.to_ascii_lowercase();
            Some((name, value.into_string().ok().filter(|it| !it.is_empty())?))
        });
        let mut values = Values::from_iter(variables.filter(|it| it.0.starts_with(prefix)));
        // What the user gives must not be mixed with, or outranked by, the environment's like.
        for (name, _) in given {
            let outranked: &[&str] = match &name[..] {
                "aws_access_key_id" => &["aws_session_token"],
                "aws_profile" => &[
                    "aws_access_key_id",
                    "aws_secret_access_key",
                    "aws_session_token",
                ],
                "aws_endpoint_url" => &["aws_endpoint_url_s3"],
                _ => &[],
            };
            values.retain(|name, _| !outranked.contains(&&name[..]));
        }
        values.extend(given.iter().filter(|it| it.0.starts_with(prefix)).cloned());
        let bucket = url.host.clone();
        let mut settings = Self {
            service,
            bucket,
            values,
        };
        settings.take_from(url)?;
        Ok(settings)
    }

    fn take_from(&mut self, url: &Url) -> Result<()> {
        let mut options: Values = form_urlencoded::parse(url.options.as_bytes())
            .into_owned()
            .collect();
        let mut set = |name: &str, value: String| drop(self.values.insert(name.into(), value));
        match self.service {
            Service::Http => {
                let mark = if url.options.is_empty() { "" } else { "?" };
                self.bucket = format!("{}://{}/{mark}{}", url.scheme, url.host, url.options);
                options.clear();
            }
            // As pyarrow names them.
            Service::S3 => {
                options
                    .remove("region")
                    .into_iter()
                    .for_each(|it| set("aws_region", it));
                if let Some(server) = options.remove("endpoint_override") {
                    let scheme = options.remove("scheme").unwrap_or("https".into());
                    let whole = format!("{scheme}://{server}");
                    set(
                        "aws_endpoint_url_s3",
                        if server.contains("://") {
                            server
                        } else {
                            whole
                        },
                    );
                }
            }
            Service::Azure => {
                if let Some((container, server)) = url.host.split_once('@') {
                    let account = server.split('.').next().unwrap_or_default();
                    set("azure_storage_account_name", account.into());
                    self.bucket = container.into();
                }
                self.take_connection_string();
            }
            Service::Google => {}
        }
        match options.is_empty() {
            true => Ok(()),
            false => Err(Error::invalid(
                "the only options in a URL are S3's region, endpoint_override and scheme",
            )),
        }
    }

    fn take_connection_string(&mut self) {
        let text = self
            .values
            .remove("azure_storage_connection_string")
            .unwrap_or_default();
        for (name, value) in text.split(';').filter_map(|it| it.split_once('=')) {
            let name = match name.trim() {
                "AccountName" => "azure_storage_account_name",
                "AccountKey" => "azure_storage_account_key",
                "SharedAccessSignature" => "azure_storage_sas_token",
                "BlobEndpoint" => "azure_storage_endpoint",
                "UseDevelopmentStorage" => "azure_storage_use_emulator",
                _ => continue,
            };
            self.values.entry(name.into()).or_insert(value.into());
        }
    }

    pub fn is_writable(&self) -> bool {
        self.service != Service::Http
    }

    pub fn identity(&self) -> String {
        let is_address = |name: &str| {
            name.contains("endpoint")
                || name.ends_with("account_name")
                || name.ends_with("base_url")
        };
        let address = Vec::from_iter(self.values.iter().filter(|it| is_address(it.0)));
        let bucket = self.bucket.split('?').next();
        format!("{} {bucket:?} {address:?}", self.service as u8)
    }

    pub fn without_secrets(&self, mut text: String) -> String {
        let words = ["key", "secret", "token"];
        let is_secret = |name: &str| words.iter().any(|it| name.contains(it));
        let secrets = self
            .values
            .iter()
            .filter(|it| is_secret(it.0))
            .map(|it| &it.1[..]);
        // A shorter one would be struck out all over the message.
        for secret in secrets
            .chain(self.bucket.split('?').nth(1))
            .filter(|it| it.len() >= 8)
        {
            text = text.replace(secret, "...");
        }
        text
    }

    pub fn needs_help(&self) -> bool {
        let has = |name| self.values.contains_key(name);
        match self.service {
            Service::S3 if has("aws_access_key_id") || has("aws_web_identity_token_file") => false,
            Service::S3 => {
                let lacks_token = !has("aws_container_authorization_token_file");
                Profile::read(&self.values).map_or(true, |it| it.needs_the_tool())
                    || (has("aws_container_credentials_full_uri") && lacks_token)
            }
            Service::Google => self.google().build().is_err(),
            Service::Azure | Service::Http => false,
        }
    }

    /// Finds credentials. `region` is where S3 has said that the bucket is.
    pub fn connect(
        &self,
        region: Option<&str>,
        driver: &Driver,
        attempt: &Attempt,
    ) -> io::Result<Client> {
        let refusal = |error| {
            let cause = self.without_secrets(explain(&error).to_string());
            io::Error::new(
                ErrorKind::InvalidInput,
                format!("the store's settings are wrong: {cause}"),
            )
        };
        // With no credentials of their own, clients ask the machine's metadata service. If that
        // has none either, the bucket may still be public.
        macro_rules! with_or_without_credentials {
            ($builder:expr, $may_have_none:expr, $may_ask:expr) => {{
                let store = $builder.clone().build().map_err(refusal)?;
                let source = store.credentials().clone();
                let ask = source.get_credential();
                match $may_have_none && !($may_ask && driver.wait(attempt, ask)?.is_ok()) {
                    true => client(
                        $builder
                            .with_skip_signature(true)
                            .build()
                            .map_err(refusal)?,
                        true,
                    ),
                    false => client(store, false),
                }
            }};
        }
        let has = |words: &[&str], values: &Values| {
            (values.keys()).any(|name| words.iter().any(|word| name.contains(word)))
        };
        Ok(match self.service {
            Service::S3 => {
                let mut values = self.values.clone();
                Profile::read(&values)?.add_to(&mut values, attempt)?;
                values.extend(region.map(|it| ("aws_region".into(), it.into())));
                let builder = AmazonS3Builder::new()
                    .with_client_options(client_options(&values))
                    // Not every imitation of S3 has the other kind.
                    .with_disable_bulk_delete(true);
                let builder = (known(&values)
                    .fold(builder, |it, (name, value)| it.with_config(name, value)))
                .with_bucket_name(&self.bucket)
                .with_retry(no_retries())
                .with_http_connector(Connector);
                let words = [
                    "access_key",
                    "web_identity",
                    "container_credentials",
                    "skip_signature",
                ];
                let is_off = values.get("aws_ec2_metadata_disabled");
                let may_ask = !is_off.is_some_and(|it| it.eq_ignore_ascii_case("true"));
                with_or_without_credentials!(builder, !has(&words, &values), may_ask)
            }
            Service::Google => {
                let words = ["service_account", "credentials", "token", "skip_signature"];
                let own = std::env::home_dir().unwrap_or_default();
                let own = own.join(".config/gcloud/application_default_credentials.json");
                let may_have_none = !has(&words, &self.values) && !own.exists();
                with_or_without_credentials!(self.google(), may_have_none, true)
            }
            Service::Azure => {
                let builder = MicrosoftAzureBuilder::from_env()
                    .with_client_options(client_options(&self.values));
                let builder = known(&self.values)
                    .fold(builder, |it, (name, value)| it.with_config(name, value));
                let builder = builder
                    .with_container_name(&self.bucket)
                    .with_retry(no_retries());
                client(
                    builder
                        .with_http_connector(Connector)
                        .build()
                        .map_err(refusal)?,
                    false,
                )
            }
            Service::Http => {
                let builder = HttpBuilder::new()
                    .with_url(&self.bucket)
                    .with_retry(no_retries());
                let options = client_options(&self.values);
                let options = options.with_allow_http(self.bucket.starts_with("http:"));
                let builder = builder
                    .with_client_options(options)
                    .with_http_connector(Connector);
                Client {
                    store: Box::new(builder.build().map_err(refusal)?),
                    parts: None,
                    is_anonymous: false,
                }
            }
        })
    }

    fn google(&self) -> GoogleCloudStorageBuilder {
        let builder =
            GoogleCloudStorageBuilder::new().with_client_options(client_options(&self.values));
        (known(&self.values).fold(builder, |it, (name, value)| it.with_config(name, value)))
            .with_bucket_name(&self.bucket)
            .with_retry(no_retries())
            .with_http_connector(Connector)
    }
}

fn client(store: impl ObjectStore + MultipartStore + Clone, is_anonymous: bool) -> Client {
    Client {
        parts: Some(Box::new(store.clone())),
        store: Box::new(store),
        is_anonymous,
    }
}

/// The values that a builder has a name for.
fn known<K: FromStr>(values: &Values) -> impl Iterator<Item = (K, &String)> {
    (values.iter()).filter_map(|(name, value)| Some((name.parse().ok()?, value)))
}

fn is_known(name: &str) -> bool {
    const OURS: [&str; 5] = [
        "aws_profile",
        "aws_config_file",
        "aws_shared_credentials_file",
        "aws_ec2_metadata_disabled",
        "azure_storage_connection_string",
    ];
    OURS.contains(&name)
        || (name.starts_with("aws_") && AmazonS3ConfigKey::from_str(name).is_ok())
        || (name.starts_with("azure_") && AzureConfigKey::from_str(name).is_ok())
        || (name.starts_with("google_") && GoogleConfigKey::from_str(name).is_ok())
}

/// The time limit and the retries are ours. An endpoint that is given as `http:` is meant so.
fn client_options(values: &Values) -> ClientOptions {
    let is_plain = values.values().any(|it| it.starts_with("http://"));
    ClientOptions::new()
        .with_timeout_disabled()
        .with_allow_http(is_plain)
}

fn no_retries() -> RetryConfig {
    RetryConfig {
        max_retries: 0,
        ..RetryConfig::default()
    }
}
