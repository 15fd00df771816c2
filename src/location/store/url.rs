//! The parts of a URL. No message repeats one, as it may hold a password.

use url::Position::{AfterPath, AfterQuery, BeforeHost, BeforePath};

use crate::base::error::{Error, Result};

/// `scheme://host/key?options`.
#[derive(Clone, PartialEq)]
pub struct Url {
    /// In lower case.
    pub scheme: String,
    /// The bucket, the container or the server.
    pub host: String,
    /// A web server's is as it is sent. A store's has no empty parts or slashes at its ends, and
    /// as in Spark's paths a `%` stands for itself.
    pub key: String,
    /// As they were given, with their `?`.
    pub options: String,
}

impl Url {
    pub fn parse(text: &str) -> Result<Self> {
        let is_word = |it: &str| {
            it.bytes()
                .all(|b| b.is_ascii_alphanumeric() || b"_.-".contains(&b))
        };
        let Some((scheme, rest)) = text.split_once("://").filter(|it| is_word(it.0)) else {
            return Err(Error::invalid("a URL starts like s3:// or https://"));
        };
        let scheme = scheme.to_ascii_lowercase();
        let refusal = || {
            Error::invalid(
                "the URL's bucket or host is missing or not valid; credentials do not go in the URL",
            )
        };
        if matches!(&scheme[..], "http" | "https") {
            let url = url::Url::parse(text)
                .ok()
                .filter(|it| !it.authority().contains('@'));
            let url = url.filter(|_| !rest.starts_with('/')).ok_or_else(refusal)?;
            let (host, key) = (url[BeforeHost..BeforePath].into(), url.path().into());
            let options = url[AfterPath..AfterQuery].into();
            return Ok(Self {
                scheme,
                host,
                key,
                options,
            });
        }
        let (rest, options) = rest.split_at(rest.find('?').unwrap_or(rest.len()));
        let (host, key) = rest.split_once('/').unwrap_or((rest, ""));
        let names = if scheme.starts_with("abfs") { 2 } else { 1 };
        let is_named = |it: &str| is_word(it) && !it.is_empty();
        let server = host
            .rsplit_once(':')
            .filter(|it| host.contains('@') && it.1.parse::<u16>().is_ok());
        if !server
            .map_or(host, |it| it.0)
            .splitn(names, '@')
            .all(is_named)
            || options.contains('@')
        {
            return Err(refusal());
        }
        let parts = Vec::from_iter(key.split('/').filter(|it| !it.is_empty()));
        if parts
            .iter()
            .any(|it| matches!(*it, "." | "..") || it.contains(|c: char| c.is_ascii_control()))
        {
            return Err(Error::invalid(
                "a path in a store cannot have ., .. or a control code in it",
            ));
        }
        let (host, key, options) = (host.into(), parts.join("/"), options.into());
        Ok(Self {
            scheme,
            host,
            key,
            options,
        })
    }

    /// Of the file that a web server knows by `path`.
    pub fn with_path(&self, path: &str) -> String {
        let (scheme, host, key) = (&self.scheme, &self.host, &self.key);
        // A name goes after the URL's own last slash, not after a second one.
        let (start, rest) = match path.strip_prefix(key).filter(|_| key.ends_with('/')) {
            Some(name) => (&key[..], name.trim_start_matches('/')),
            None => ("", path),
        };
        format!("{scheme}://{host}{start}{rest}{}", self.options)
    }

    /// What messages call it. The options are left out, since they may hold a signature.
    pub fn label(&self) -> String {
        let key = self.key.strip_prefix('/').unwrap_or(&self.key);
        let whole = format!("{}://{}/{key}", self.scheme, self.host);
        whole.trim_end_matches('/').into()
    }
}
