//! A client's settings, from its URL, the environment and the user.

use std::collections::BTreeMap;
use std::str::FromStr;

use object_store::aws::AmazonS3ConfigKey;
use object_store::azure::AzureConfigKey;
use object_store::gcp::GoogleConfigKey;

use crate::base::error::{Error, Result};
use crate::location::store::url::Url;

/// By the names of their variables, in lower case.
pub type Values = BTreeMap<String, String>;

#[derive(Clone, Copy, PartialEq)]
pub enum Service {
    S3,
    Google,
    Azure,
    Http,
}

pub struct Settings {
    pub service: Service,
    /// The bucket or the container, or for HTTP the URL of the server with its options.
    pub bucket: String,
    pub values: Values,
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
        let options = ::url::form_urlencoded::parse(url.options.as_bytes());
        let mut options: Values = options.into_owned().collect();
        match self.service {
            Service::Http => {
                let mark = if url.options.is_empty() { "" } else { "?" };
                self.bucket = format!("{}://{}/{mark}{}", url.scheme, url.host, url.options);
                options.clear();
            }
            // As pyarrow names them.
            Service::S3 => {
                let region = options.remove("region");
                self.values
                    .extend(region.map(|it| ("aws_region".into(), it)));
                if let Some(mut server) = options.remove("endpoint_override") {
                    if let Some(scheme) =
                        options.remove("scheme").filter(|_| !server.contains("://"))
                    {
                        server = format!("{scheme}://{server}");
                    }
                    self.values.insert("aws_endpoint_url_s3".into(), server);
                }
            }
            Service::Azure => self.find_account(url),
            Service::Google => {}
        }
        if !options.is_empty() {
            return Err(Error::invalid(
                "the only options in a URL are S3's region, endpoint_override and scheme",
            ));
        }
        let is_valid = match self.service {
            Service::Http => is_url(&self.bucket),
            _ => self.bucket.is_ascii(),
        };
        match is_valid {
            true => check(&mut self.values).map_err(Error::invalid),
            false => Err(Error::invalid("the URL's bucket or host is not valid")),
        }
    }

    /// Azure's account and server are in the URL, in a connection string, or in variables.
    fn find_account(&mut self, url: &Url) {
        const ACCOUNT: &str = "azure_storage_account_name";
        const SERVER: &str = "azure_storage_endpoint";
        let account_of = |server: &str| server.split('.').next().unwrap_or_default().to_owned();
        let text = self
            .values
            .remove("azure_storage_connection_string")
            .unwrap_or_default();
        let parts = BTreeMap::from_iter(text.split(';').filter_map(|it| it.trim().split_once('=')));
        let part = |name| parts.get(name).map(|it| it.to_string());
        let account = part("AccountName")
            .or_else(|| Some(account_of(parts.get("BlobEndpoint")?.split_once("://")?.1)));
        let by_suffix = || {
            Some(format!(
                "{}.blob.{}",
                account.as_ref()?,
                part("EndpointSuffix")?
            ))
        };
        let in_url = url.host.split_once('@');
        if let Some((container, server)) = in_url {
            self.values.insert(ACCOUNT.into(), account_of(server));
            self.bucket = container.into();
        }
        // One for another account must not lead the requests there.
        if self
            .values
            .get(ACCOUNT)
            .is_none_or(|it| Some(it) == account.as_ref())
        {
            for (name, value) in [
                (SERVER, part("BlobEndpoint").or_else(by_suffix)),
                (ACCOUNT, account.clone()),
                ("azure_storage_account_key", part("AccountKey")),
                ("azure_storage_sas_token", part("SharedAccessSignature")),
                ("azure_storage_use_emulator", part("UseDevelopmentStorage")),
            ] {
                if let Some(value) = value {
                    self.values.entry(name.into()).or_insert(value);
                }
            }
        }
        if let Some((_, server)) = in_url.filter(|it| it.1.contains('.')) {
            (self.values.entry(SERVER.into())).or_insert(server.replacen(".dfs.", ".blob.", 1));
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
}

/// Trims the values, and refuses those on which `object_store` would panic.
pub fn check(values: &mut Values) -> Result<(), String> {
    for (name, value) in values {
        *value = value.trim().into();
        let is_address = name.ends_with("endpoint")
            || name.contains("endpoint_url")
            || name.ends_with("base_url");
        if is_address && !value.contains("://") {
            value.insert_str(0, "https://");
        }
        let is_word = |it: &str| {
            it.chars()
                .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
        };
        let is_valid = match is_address {
            true => is_url(value),
            false if name.ends_with("region") || name.ends_with("account_name") => is_word(value),
            // Google's key is JSON, and goes into no header.
            false => name.contains("service_account") || !value.contains(char::is_control),
        };
        if !is_valid && is_known(name) {
            return Err(format!("the value of {} is not valid", name.to_uppercase()));
        }
    }
    Ok(())
}

fn is_url(text: &str) -> bool {
    text.parse::<http::Uri>().is_ok() && ::url::Url::parse(text).is_ok_and(|it| it.has_host())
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
