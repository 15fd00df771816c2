//! A client's settings, from its URL, the environment and the user.

use std::collections::BTreeMap;
use std::io;
use std::str::FromStr;

use object_store::aws::AmazonS3ConfigKey;
use object_store::azure::AzureConfigKey;
use object_store::gcp::GoogleConfigKey;

use crate::base::error::{Error, Result};
use crate::location::store::url::Url;

/// By the names of their variables, in lower case.
pub type Values = BTreeMap<String, String>;

/// `aws-config` looks for these in the environment by itself.
const ONLY_VARIABLES: &str = "aws_web_ aws_role_ aws_container_ aws_endpoint_url_sts";

#[derive(Clone, Copy, PartialEq)]
pub enum Service {
    S3,
    Google,
    Azure,
    Http,
}

#[derive(PartialEq)]
pub struct Settings {
    pub service: Service,
    /// Of the bucket or the container, or the whole one for HTTP.
    pub url: Url,
    pub values: Values,
}

impl Settings {
    pub fn new(mut url: Url, given: &[(String, String)]) -> Result<Self> {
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
        let is_setting = |name| is_known(name) && !has_word(name, ONLY_VARIABLES);
        if let Some((name, _)) = given.iter().find(|it| !is_setting(&it.0)) {
            return Err(Error::invalid(format!("there is no setting {name:?}")));
        }
        let mut given = Values::from_iter(given.iter().cloned());
        if service != Service::Http {
            given.extend(options_of(service, &url.options)?);
            (url.key, url.options) = Default::default();
        }
        let mut values = Values::from_iter(std::env::vars_os().filter_map(|(name, value)| {
            let name = name.into_string().ok()?.to_ascii_lowercase();
            Some((name, value.into_string().ok().filter(|it| !it.is_empty())?))
        }));
        // As with Google's own clients, an emulator gets none of the user's credentials.
        let emulator = values
            .remove("storage_emulator_host")
            .or(values.remove("cloud_storage_emulator_endpoint"));
        if let Some(server) = emulator.filter(|_| !given.contains_key("google_base_url")) {
            let scheme = if server.contains("://") {
                ""
            } else {
                "http://"
            };
            let server = server.trim_end_matches('/').trim_end_matches("/storage/v1");
            values.insert("google_base_url".into(), format!("{scheme}{server}"));
            values.insert("google_skip_signature".into(), "true".into());
        }
        // What the user gives must not be mixed with, or outranked by, the environment's like.
        for name in given.keys() {
            let outranked = match &name[..] {
                "aws_access_key_id" => "aws_session_token",
                "aws_profile" => "aws_access_key aws_secret aws_session aws_web aws_role",
                "aws_endpoint_url" | "aws_endpoint_url_s3" => "aws_endpoint",
                _ => continue,
            };
            values.retain(|name, _| !has_word(name, outranked));
        }
        if given.keys().any(|it| it.starts_with("aws_endpoint_url")) {
            values.insert("aws_ignore_configured_endpoint_urls".into(), "false".into());
        }
        values.extend(given);
        values.retain(|name, _| name.starts_with(prefix) && is_known(name));
        let mut settings = Self {
            service,
            url,
            values,
        };
        if service == Service::Azure {
            settings.find_account();
        }
        check(&mut settings.values).map_err(Error::invalid)?;
        Ok(settings)
    }

    /// Azure's account and server are in the URL, in a connection string, or in variables.
    fn find_account(&mut self) {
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
        let host = self.url.host.clone();
        let in_url = host.split_once('@');
        if let Some((container, server)) = in_url {
            self.values.insert(ACCOUNT.into(), account_of(server));
            self.url.host = container.into();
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

    pub fn identity(&self) -> String {
        let is_address = |name| has_word(name, "endpoint account_name base_url profile");
        let address = Vec::from_iter(self.values.iter().filter(|it| is_address(it.0)));
        format!("{} {} {address:?}", self.service as u8, self.url.host)
    }

    pub fn without_secrets(&self, text: String) -> String {
        let secrets = (self.values.iter()).filter(|it| has_word(it.0, "key secret token"));
        // A shorter one would be struck out all over the message.
        let secrets = secrets.filter(|it| it.1.len() >= 8);
        secrets.fold(text, |text, it| text.replace(it.1, "..."))
    }
}

/// The settings that a store's URL has under pyarrow's names.
fn options_of(service: Service, text: &str) -> Result<Values> {
    let options = ::url::form_urlencoded::parse(text.trim_start_matches('?').as_bytes());
    let (mut options, mut settings) = (Values::from_iter(options.into_owned()), Values::new());
    if service == Service::S3 {
        settings.extend(options.remove("region").map(|it| ("aws_region".into(), it)));
        if let Some(mut server) = options.remove("endpoint_override") {
            if let Some(scheme) = options.remove("scheme").filter(|_| !server.contains("://")) {
                server = format!("{scheme}://{server}");
            }
            settings.insert("aws_endpoint_url_s3".into(), server);
        }
    }
    let reason = "the only options in a URL are S3's region, endpoint_override and scheme";
    (options.is_empty().then_some(settings)).ok_or_else(|| Error::invalid(reason))
}

/// Trims the values, and refuses those on which `object_store` would panic.
pub fn check(values: &mut Values) -> Result<(), String> {
    for (name, value) in values {
        *value = value.trim().into();
        let ends = ["_endpoint", "_endpoint_url", "_s3", "_base_url"];
        let is_address = ends.iter().any(|it| name.ends_with(it)) && !name.contains("_use_");
        if is_address && !value.contains("://") {
            value.insert_str(0, "https://");
        }
        let is_letter = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        let is_valid = match is_address {
            true => {
                value.parse::<http::Uri>().is_ok()
                    && ::url::Url::parse(value).is_ok_and(|it| it.has_host())
            }
            false if name.ends_with("region") || name.ends_with("account_name") => {
                value.chars().all(is_letter)
            }
            // Google's key is JSON, and goes into no header.
            false => name.contains("service_account") || !value.contains(char::is_control),
        };
        if !is_valid {
            return Err(format!("the value of {} is not valid", name.to_uppercase()));
        }
    }
    Ok(())
}

pub fn is_on(value: Option<&String>) -> bool {
    value.is_some_and(|it| ["true", "1", "on", "yes", "y"].contains(&&it.to_lowercase()[..]))
}

pub fn invalid(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, message)
}

/// Whether `name` has one of these `words` in it.
pub fn has_word(name: &str, words: &str) -> bool {
    words.split(' ').any(|it| name.contains(it))
}

fn is_known(name: &str) -> bool {
    const AWS: &str = "profile default_profile config_file shared_credentials_file ca_bundle \
        ignore_configured_endpoint_urls use_fips_endpoint use_dualstack_endpoint ec2_metadata_disabled \
        ec2_metadata_v1_disabled ec2_metadata_service_endpoint ec2_metadata_service_endpoint_mode";
    match name.split_once('_') {
        Some(("aws", rest)) => {
            AWS.split(' ').any(|it| it == rest) || AmazonS3ConfigKey::from_str(name).is_ok()
        }
        Some(("azure", rest)) => {
            rest == "storage_connection_string" || AzureConfigKey::from_str(name).is_ok()
        }
        Some(("google", _)) => GoogleConfigKey::from_str(name).is_ok(),
        _ => false,
    }
}
