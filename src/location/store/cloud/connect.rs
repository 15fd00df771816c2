//! From settings to a client with credentials.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::azure::{MicrosoftAzure, MicrosoftAzureBuilder};
use object_store::client::{HttpClient, HttpConnector};
use object_store::gcp::{GoogleCloudStorage, GoogleCloudStorageBuilder};
use object_store::list::PaginatedListStore;
use object_store::multipart::MultipartStore;
use object_store::{Certificate, ClientOptions, CredentialProvider, ObjectStore, RetryConfig};

use super::answers::{Connector, Refusal, causes, explain};
use super::aws::Profiles;
use super::driver::Driver;
use super::settings::{Service, Settings, Values, check, has_word, invalid, is_on};
use crate::location::store::call::Attempt;
use crate::location::store::client::TRANSIENT;

/// A machine's metadata service answers at once, if there is one.
const PROBE: Duration = Duration::from_secs(3);
/// The parser's own message may quote the file.
const OTHER_CREDENTIALS: &str = "Google's credentials must be of the type service_account or \
    authorized_user; for another, set GOOGLE_BEARER_TOKEN from `gcloud auth print-access-token`";

pub trait Store: ObjectStore + MultipartStore + PaginatedListStore {
    fn as_azure(&self) -> Option<&MicrosoftAzure> {
        None
    }
}

impl Store for AmazonS3 {}

impl Store for GoogleCloudStorage {}

impl Store for MicrosoftAzure {
    fn as_azure(&self) -> Option<&MicrosoftAzure> {
        Some(self)
    }
}

pub enum Server {
    Store(Box<dyn Store>),
    Web(HttpClient),
}

pub struct Connection {
    pub server: Server,
    pub driver: Driver,
    pub is_anonymous: bool,
    pub since: Instant,
    /// Shortly before its credentials expire.
    pub until: Option<SystemTime>,
}

/// A builder with the values that it has a name for. The three share their calls, but no trait.
macro_rules! builder {
    ($kind:ty, $values:expr, $options:expr) => {{
        let mut retries = RetryConfig::default();
        retries.max_retries = 0;
        let builder = <$kind>::new().with_http_connector(Connector);
        let builder = builder.with_retry(retries).with_client_options($options);
        let known = ($values.iter()).filter_map(|it| Some((it.0.parse().ok()?, it.1)));
        known.fold(builder, |builder, it| builder.with_config(it.0, it.1))
    }};
}

impl Settings {
    /// `region` is where S3 has said that the bucket is. With no credentials of their own, clients
    /// ask the machine. If that has none either, the bucket may still be public.
    pub fn connect(&self, region: Option<&str>, attempt: &Attempt) -> io::Result<Connection> {
        let (driver, bucket, mut values) = (Driver::new()?, &self.url.host, self.values.clone());
        let (mut is_anonymous, mut until) = (false, None);
        let refusal = |error: object_store::Error| {
            let cause = match causes(&error).any(|it| it.is::<serde_json::Error>()) {
                true => OTHER_CREDENTIALS.into(),
                false => self.without_secrets(explain(&error).to_string()),
            };
            invalid(format!("the store's settings are wrong: {cause}"))
        };
        let server = match self.service {
            Service::S3 => {
                let profiles = driver.wait(attempt, Profiles::read(&values))??;
                values.extend(region.map(|it| ("aws_region".into(), it.into())));
                profiles.locate(bucket, &mut values);
                check(&mut values).map_err(invalid)?;
                let options = client_options(&values)?;
                let is_unsigned = is_on(values.get("aws_skip_signature"));
                if !is_unsigned && !values.contains_key("aws_access_key_id") {
                    let client = Connector.connect(&options.clone().with_allow_http(true));
                    let keys = profiles.sign_in(&mut values, client.map_err(refusal)?);
                    until = driver.wait(attempt, keys)??;
                    check(&mut values).map_err(invalid)?;
                }
                let builder = builder!(AmazonS3Builder, values, options).with_bucket_name(bucket);
                // Not every imitation of S3 has the other kind.
                let mut builder = builder.with_disable_bulk_delete(true);
                if !is_on(values.get("aws_ec2_metadata_v1_disabled")) {
                    builder = builder.with_imdsv1_fallback();
                }
                let mut store = builder.clone().build().map_err(refusal)?;
                let is_settled = is_unsigned || values.contains_key("aws_access_key_id");
                let may_ask = !is_on(values.get("aws_ec2_metadata_disabled"));
                if !(is_settled || (may_ask && has_any(store.credentials(), &driver, attempt)?)) {
                    store = builder.with_skip_signature(true).build().map_err(refusal)?;
                    is_anonymous = true;
                }
                Server::Store(Box::new(store))
            }
            Service::Google => {
                let builder = builder!(GoogleCloudStorageBuilder, values, client_options(&values)?);
                let signed = builder.with_bucket_name(bucket);
                // Without a token the library would ask the machine for one at each write.
                let unsigned = (signed.clone().with_skip_signature(true)).with_bearer_token("");
                let own = ".config/gcloud/application_default_credentials.json";
                let is_set_up = std::env::home_dir().is_some_and(|it| it.join(own).exists())
                    || (values.keys()).any(|it| has_word(it, "service_account credentials token"));
                let mut store = None;
                if !is_on(values.get("google_skip_signature")) {
                    let signed = signed.build().map_err(refusal)?;
                    let is_good = is_set_up || has_any(signed.credentials(), &driver, attempt)?;
                    store = is_good.then_some(signed);
                }
                is_anonymous = store.is_none();
                let store = store.map_or_else(|| unsigned.build(), Ok);
                Server::Store(Box::new(store.map_err(refusal)?))
            }
            Service::Azure => {
                let options = client_options(&values)?;
                if let Ok(identity) = std::env::var("IDENTITY_ENDPOINT") {
                    (values.entry("azure_identity_endpoint".into())).or_insert(identity);
                }
                let builder = builder!(MicrosoftAzureBuilder, values, options);
                let store = builder.with_container_name(bucket).build();
                Server::Store(Box::new(store.map_err(refusal)?))
            }
            Service::Http => {
                let options = client_options(&values)?.with_allow_http(self.url.scheme == "http");
                Server::Web(Connector.connect(&options).map_err(refusal)?)
            }
        };
        let since = Instant::now();
        Ok(Connection {
            server,
            driver,
            is_anonymous,
            since,
            until,
        })
    }
}

/// Whether the machine's metadata service has credentials. If it is only busy, that is an error.
fn has_any<T>(
    machine: &Arc<dyn CredentialProvider<Credential = T>>,
    driver: &Driver,
    attempt: &Attempt,
) -> io::Result<bool> {
    let ask = async { tokio::time::timeout(PROBE, machine.get_credential()).await };
    match driver.wait(attempt, ask)? {
        Ok(Err(error)) if Refusal::within(&error).is_some_and(|it| it.kind() == TRANSIENT) => {
            Err(explain(&error))
        }
        outcome => Ok(matches!(outcome, Ok(Ok(_)))),
    }
}

/// The time limit is ours. An endpoint that is given as `http:` is meant so.
fn client_options(values: &Values) -> io::Result<ClientOptions> {
    let is_plain = values.values().any(|it| it.starts_with("http://"));
    let options = (ClientOptions::new().with_timeout_disabled()).with_allow_http(is_plain);
    let Some(path) = values.get("aws_ca_bundle") else {
        return Ok(options);
    };
    let roots = std::fs::read(path)
        .ok()
        .and_then(|it| Certificate::from_pem_bundle(&it).ok());
    let refusal = || {
        invalid(format!(
            "no certificates can be read from the CA bundle {path:?}"
        ))
    };
    let roots = roots
        .filter(|it| !it.is_empty())
        .ok_or_else(refusal)?
        .into_iter();
    Ok(roots.fold(
        options.with_no_system_certificates(true),
        ClientOptions::with_root_certificate,
    ))
}
