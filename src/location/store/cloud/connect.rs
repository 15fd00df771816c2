//! From settings to a client with credentials.

use std::io::{self, ErrorKind};
use std::str::FromStr;
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::http::HttpBuilder;
use object_store::multipart::MultipartStore;
use object_store::{ClientOptions, ObjectStore, RetryConfig};

use super::Driver;
use super::answers::{Connector, Refusal, explain};
use super::profile::Profile;
use super::settings::{Service, Settings, Values, check};
use crate::location::store::call::Attempt;
use crate::location::store::client::TRANSIENT;

/// A machine's metadata service answers at once, if there is one.
const PROBE: Duration = Duration::from_secs(3);

pub struct Link {
    pub store: Box<dyn ObjectStore>,
    /// `None` if the store can only be read.
    pub parts: Option<Box<dyn MultipartStore>>,
    pub is_anonymous: bool,
}

impl Link {
    fn new(store: impl ObjectStore + MultipartStore + Clone, is_anonymous: bool) -> Self {
        Self {
            parts: Some(Box::new(store.clone())),
            store: Box::new(store),
            is_anonymous,
        }
    }
}

impl Settings {
    /// `region` is where S3 has said that the bucket is.
    pub fn connect(
        &self,
        region: Option<&str>,
        driver: &Driver,
        attempt: &Attempt,
    ) -> io::Result<Link> {
        let refusal = |error| {
            let cause = self.without_secrets(explain(&error).to_string());
            io::Error::new(
                ErrorKind::InvalidInput,
                format!("the store's settings are wrong: {cause}"),
            )
        };
        // With no credentials of their own, clients ask the machine. If that has none either, the
        // bucket may still be public.
        Ok(match self.service {
            Service::S3 => {
                let mut values = self.values.clone();
                Profile::read(&values)?.add_to(&mut values, attempt)?;
                values.extend(region.map(|it| ("aws_region".into(), it.into())));
                check(&mut values).map_err(|it| io::Error::new(ErrorKind::InvalidInput, it))?;
                let (builder, words) = (
                    self.s3(&values),
                    ["access_key", "web_identity", "container_", "skip_"],
                );
                let store = builder.clone().build().map_err(refusal)?;
                let may_ask = !is_true(&values, "aws_ec2_metadata_disabled");
                let ask = store.credentials().get_credential();
                match mention(&values, &words) || (may_ask && has_any(ask, driver, attempt)?) {
                    true => Link::new(store.clone(), false),
                    false => Link::new(
                        builder.with_skip_signature(true).build().map_err(refusal)?,
                        true,
                    ),
                }
            }
            Service::Google => {
                let store = self.google().build().map_err(refusal)?;
                let own = ".config/gcloud/application_default_credentials.json";
                let is_set_up = std::env::home_dir().is_some_and(|it| it.join(own).exists())
                    || mention(
                        &self.values,
                        &["service_account", "credentials", "token", "skip_"],
                    );
                let anonymous = || self.google().with_skip_signature(true).build();
                match is_set_up || has_any(store.credentials().get_credential(), driver, attempt)? {
                    true => Link::new(store, false),
                    false => Link::new(anonymous().map_err(refusal)?, true),
                }
            }
            Service::Azure => Link::new(self.azure().build().map_err(refusal)?, false),
            Service::Http => Link {
                store: Box::new(self.http().build().map_err(refusal)?),
                parts: None,
                is_anonymous: false,
            },
        })
    }

    /// Whether the credentials are of a kind that [`connect`](Self::connect) cannot get by itself.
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

    fn s3(&self, values: &Values) -> AmazonS3Builder {
        let builder = AmazonS3Builder::new()
            .with_client_options(client_options(values))
            .with_http_connector(Connector)
            .with_retry(no_retries())
            // Not every imitation of S3 has the other kind.
            .with_disable_bulk_delete(true);
        let builder = match is_true(values, "aws_ec2_metadata_v1_disabled") {
            true => builder,
            false => builder.with_imdsv1_fallback(),
        };
        configure(builder, values, AmazonS3Builder::with_config).with_bucket_name(&self.bucket)
    }

    fn google(&self) -> GoogleCloudStorageBuilder {
        let builder = GoogleCloudStorageBuilder::new()
            .with_client_options(client_options(&self.values))
            .with_http_connector(Connector)
            .with_retry(no_retries());
        configure(
            builder,
            &self.values,
            GoogleCloudStorageBuilder::with_config,
        )
        .with_bucket_name(&self.bucket)
    }

    fn azure(&self) -> MicrosoftAzureBuilder {
        let builder = MicrosoftAzureBuilder::new()
            .with_client_options(client_options(&self.values))
            .with_http_connector(Connector)
            .with_retry(no_retries());
        let identity = std::env::var("IDENTITY_ENDPOINT").into_iter();
        let builder = identity.fold(builder, MicrosoftAzureBuilder::with_msi_endpoint);
        configure(builder, &self.values, MicrosoftAzureBuilder::with_config)
            .with_container_name(&self.bucket)
    }

    fn http(&self) -> HttpBuilder {
        let options =
            client_options(&self.values).with_allow_http(self.bucket.starts_with("http:"));
        (HttpBuilder::new().with_url(&self.bucket))
            .with_client_options(options)
            .with_http_connector(Connector)
            .with_retry(no_retries())
    }
}

/// Whether the machine's metadata service has credentials. If it is only busy, that is an error.
fn has_any<T>(
    ask: impl Future<Output = object_store::Result<T>>,
    driver: &Driver,
    attempt: &Attempt,
) -> io::Result<bool> {
    match driver.wait(attempt, async { tokio::time::timeout(PROBE, ask).await })? {
        Ok(Err(error)) if Refusal::within(&error).is_some_and(|it| it.kind() == TRANSIENT) => {
            Err(explain(&error))
        }
        outcome => Ok(matches!(outcome, Ok(Ok(_)))),
    }
}

/// Gives a builder the values that it has a name for.
fn configure<B, K: FromStr>(builder: B, values: &Values, set: fn(B, K, String) -> B) -> B {
    let known = (values.iter()).filter_map(|(name, value)| Some((name.parse().ok()?, value)));
    known.fold(builder, |builder, (name, value)| {
        set(builder, name, value.clone())
    })
}

fn mention(values: &Values, words: &[&str]) -> bool {
    (values.keys()).any(|name| words.iter().any(|word| name.contains(word)))
}

fn is_true(values: &Values, name: &str) -> bool {
    (values.get(name)).is_some_and(|it| it.eq_ignore_ascii_case("true"))
}

/// The time limit and the retries are ours. An endpoint that is given as `http:` is meant so.
fn client_options(values: &Values) -> ClientOptions {
    let is_plain = values.values().any(|it| it.starts_with("http://"));
    (ClientOptions::new().with_timeout_disabled()).with_allow_http(is_plain)
}

fn no_retries() -> RetryConfig {
    RetryConfig {
        max_retries: 0,
        ..RetryConfig::default()
    }
}
