//! What Amazon's variables and profiles mean, from the crate `aws-config`.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::time::{Duration, SystemTime};

use aws_config::ecs::EcsCredentialsProvider;
use aws_config::profile::{ProfileFileCredentialsProvider, ProfileSet};
use aws_config::provider_config::ProviderConfig;
use aws_config::web_identity_token::WebIdentityTokenCredentialsProvider;
use aws_credential_types::provider::ProvideCredentials;
use aws_credential_types::provider::error::CredentialsError::CredentialsNotLoaded;
use aws_runtime::env_config::EnvConfigValue;
use aws_runtime::env_config::file::{EnvConfigFileKind, EnvConfigFiles};
use aws_smithy_runtime_api::box_error::BoxError;
use aws_smithy_runtime_api::client::http::{
    HttpConnector, HttpConnectorFuture, SharedHttpConnector, http_client_fn,
};
use aws_smithy_runtime_api::client::orchestrator::{HttpRequest, HttpResponse};
use aws_smithy_runtime_api::client::result::ConnectorError;
use aws_types::os_shim_internal::{Env, Fs};
use object_store::client::{HttpClient, HttpError};

use super::answers::{causes, explain};
use super::settings::{Values, invalid, is_on};
use crate::location::store::client::TRANSIENT;

/// By how the names of their regions start.
const DOMAINS: [(&str, &str); 4] = [
    ("cn-", "amazonaws.com.cn"),
    ("eusc-", "amazonaws.eu"),
    ("us-iso-", "c2s.ic.gov"),
    ("us-isob-", "sc2s.sgov.gov"),
];

/// In place of causes that may quote a token, or what a program has printed.
const UNTOLD: &str =
    "a credential_process, a sign-in or a token failed; `aws sts get-caller-identity` says why";
const NO_LOGIN: &str = "for `aws login`, use a second profile with \
    `credential_process = aws configure export-credentials --profile NAME`";

pub struct Profiles(EnvConfigFiles, ProfileSet);

impl Profiles {
    pub async fn read(values: &Values) -> io::Result<Self> {
        let (mut files, home) = (
            EnvConfigFiles::builder(),
            std::env::home_dir().unwrap_or("/".into()),
        );
        for (kind, name, usual) in [
            (
                EnvConfigFileKind::Config,
                "aws_config_file",
                "~/.aws/config",
            ),
            (
                EnvConfigFileKind::Credentials,
                "aws_shared_credentials_file",
                "~/.aws/credentials",
            ),
        ] {
            let path = values.get(name).map_or(usual, |it| it);
            let path = path
                .strip_prefix("~/")
                .map_or(path.into(), |it| home.join(it));
            let text = std::fs::read_to_string(path).unwrap_or_default();
            files = files.with_contents(kind, tidied(&text));
        }
        let chosen = (values.get("aws_profile")).or(values.get("aws_default_profile"));
        let (files, name) = (files.build(), chosen.map_or("default", |it| it));
        let (disk, variables, chosen) = (Fs::real(), Env::real(), Some(name.to_owned().into()));
        let set = aws_config::profile::load(&disk, &variables, &files, chosen).await;
        let set = set.map_err(|it| invalid(format!("bad AWS profiles: {}", explain(&it))))?;
        match name == "default" || set.get_profile(name).is_some() {
            true => Ok(Self(files, set)),
            false => Err(invalid(format!("there is no AWS profile {name:?}"))),
        }
    }

    /// Settles the region and the servers, under the names that `object_store` has for them.
    pub fn locate(&self, bucket: &str, values: &mut Values) {
        let variables = values.iter().map(|it| (it.0.to_uppercase(), it.1.clone()));
        let variables = Env::from(HashMap::from_iter(variables));
        let get = |key: &str| {
            let variable = format!("AWS_{}", key.to_uppercase());
            let setting = EnvConfigValue::new().env(&variable).profile(key);
            let value = setting.service_id("S3").load(&variables, Some(&self.1))?.0;
            Some(value.into_owned()).filter(|it| !it.is_empty())
        };
        let on = |key| is_on(get(key).as_ref());
        let region = (values.get("aws_region")).or(values.get("aws_default_region"));
        let region = (region.cloned().or(get("region"))).unwrap_or("us-east-1".into());
        let domain = DOMAINS.iter().find(|it| region.starts_with(it.0));
        let domain = domain.map_or("amazonaws.com", |it| it.1);
        let name = match (on("use_fips_endpoint"), on("use_dualstack_endpoint")) {
            (false, false) => "s3",
            (false, true) => "s3.dualstack",
            (true, false) => "s3-fips",
            (true, true) => "s3-fips.dualstack",
        };
        let named = get("endpoint_url").filter(|_| !on("ignore_configured_endpoint_urls"));
        let named = named.or(values.remove("aws_endpoint"));
        let style = self.1.get("s3").unwrap_or_default().replace(' ', "");
        // Amazon's servers for FIPS take a bucket only in the host's name.
        let is_virtual = style.contains("addressing_style=virtual")
            || (named.is_none() && (on("use_fips_endpoint") || on("virtual_hosted_style_request")));
        let usual = (!on("s3_express")).then(|| format!("https://{name}.{region}.{domain}"));
        let mut server = named.or(usual);
        if let Some(it) = server.as_mut().filter(|_| is_virtual)
            && url::Url::parse(it).is_ok_and(|it| it.domain().is_some())
        {
            *it = (it.trim_end_matches('/')).replacen("://", &format!("://{bucket}."), 1);
            values.insert("aws_virtual_hosted_style_request".into(), "true".into());
        }
        let is_ipv6 = get("ec2_metadata_service_endpoint_mode")
            .is_some_and(|it| it.eq_ignore_ascii_case("ipv6"));
        let machine = get("metadata_endpoint").or(get("ec2_metadata_service_endpoint"));
        let machine = machine.or(is_ipv6.then(|| "http://[fd00:ec2::254]".into()));
        values.retain(|name, _| !name.starts_with("aws_endpoint_url"));
        for (name, value) in [
            ("aws_region", Some(region)),
            ("aws_endpoint_url", server),
            (
                "aws_metadata_endpoint",
                machine.map(|it| it.trim_end_matches('/').into()),
            ),
            (
                "aws_ec2_metadata_v1_disabled",
                get("ec2_metadata_v1_disabled"),
            ),
            ("aws_ca_bundle", get("ca_bundle")),
        ] {
            values.extend(value.map(|it| (name.into(), it)));
        }
    }

    /// Adds the keys of the first source that has any, in the order of Amazon's tool, and says when
    /// to look again. The machine is left to `object_store`, which also knows the older way to ask.
    pub async fn sign_in(
        &self,
        values: &mut Values,
        client: HttpClient,
    ) -> io::Result<Option<SystemTime>> {
        let (client, name) = (
            SharedHttpConnector::new(Lent(client)),
            self.1.selected_profile(),
        );
        let config = ProviderConfig::without_region()
            .with_region(
                values
                    .get("aws_region")
                    .cloned()
                    .map(aws_config::Region::new),
            )
            .with_http_client(http_client_fn(move |_, _| client.clone()));
        let has = |start| values.keys().any(|it| it.starts_with(start));
        let (mut source, mut found) =
            if has("aws_web_identity_token_file") && self.1.get("role_arn").is_none() {
                let identity = WebIdentityTokenCredentialsProvider::builder().configure(&config);
                (
                    "the web identity".into(),
                    identity.build().provide_credentials().await,
                )
            } else {
                let profile = ProfileFileCredentialsProvider::builder().configure(&config);
                let profile = profile
                    .profile_files(self.0.clone())
                    .profile_name(name)
                    .build();
                (
                    format!("the AWS profile {name:?}"),
                    profile.provide_credentials().await,
                )
            };
        if matches!(found, Err(CredentialsNotLoaded(_))) && has("aws_container_credentials_") {
            let container = EcsCredentialsProvider::builder().configure(&config).build();
            (source, found) = ("the container".into(), container.credentials().await);
        }
        let keys = match found {
            Ok(keys) => keys,
            Err(CredentialsNotLoaded(_)) => return Ok(None),
            Err(error) => {
                let cause = explain(&error);
                let kind = Some(cause.kind()).filter(|&it| it == TRANSIENT);
                let is_answer = causes(&error).any(|it| it.is::<HttpError>());
                let cause = match cause.to_string() {
                    it if it.contains("credentials-login") => NO_LOGIN.into(),
                    it if is_answer || it.starts_with("ProfileFile ") => it,
                    _ => UNTOLD.into(),
                };
                let message = format!("{source} gave no credentials: {cause}");
                return Err(io::Error::new(
                    kind.unwrap_or(ErrorKind::PermissionDenied),
                    message,
                ));
            }
        };
        values.remove("aws_session_token");
        values.extend(
            keys.session_token()
                .map(|it| ("aws_session_token".into(), it.into())),
        );
        values.insert("aws_access_key_id".into(), keys.access_key_id().into());
        values.insert(
            "aws_secret_access_key".into(),
            keys.secret_access_key().into(),
        );
        let left = |end: SystemTime| end.duration_since(SystemTime::now()).unwrap_or_default();
        Ok(keys
            .expiry()
            .map(|end| end - Duration::from_secs(300).min(left(end) / 2)))
    }
}

/// Amazon's tool also takes entries that are indented, or have `:` for `=`. The crate does not.
fn tidied(text: &str) -> String {
    let (mut tidy, mut margin) = (String::new(), usize::MAX);
    for line in text.lines() {
        let entry = line.trim_start();
        let depth = line.len() - entry.len();
        tidy += &match entry.split_once(['=', ':']) {
            _ if entry.is_empty() || entry.starts_with(['#', ';']) => "\n".into(),
            _ if depth > margin => format!("{line}\n"),
            Some((name, value)) if !entry.starts_with('[') => {
                margin = depth;
                format!("{name}={value}\n")
            }
            _ => {
                margin = usize::MAX;
                format!("{entry}\n")
            }
        };
    }
    tidy
}

/// Our HTTP client, as Amazon's crates want it.
#[derive(Clone, Debug)]
struct Lent(HttpClient);

impl HttpConnector for Lent {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let client = self.0.clone();
        let exchange = async move {
            // The client panics at a URL that it cannot parse.
            url::Url::parse(request.uri())?;
            let request = request
                .try_into_http1x()?
                .map(|it| it.bytes().unwrap_or_default().to_vec().into());
            let (head, body) = client.execute(request).await?.into_parts();
            let answer = http::Response::from_parts(head, body.bytes().await?.into());
            Ok::<_, BoxError>(HttpResponse::try_from(answer)?)
        };
        HttpConnectorFuture::new(async {
            exchange.await.map_err(|it| ConnectorError::other(it, None))
        })
    }
}
