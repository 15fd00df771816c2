//! The parts of a URL. No message repeats one, as it may hold a password.

use crate::base::error::{Error, Result};

/// `scheme://host/key?options`. As in Spark's paths, a `%` in the key stands for itself.
pub struct Url {
    /// In lower case.
    pub scheme: String,
    /// The bucket, the container or the server.
    pub host: String,
    /// Without empty parts, or slashes at its ends.
    pub key: String,
    /// As they were given.
    pub options: String,
}

impl Url {
    /// Takes any scheme.
    pub fn parse(text: &str) -> Result<Self> {
        let Some((scheme, rest)) = text.split_once("://") else {
            return Err(Error::invalid("a URL starts like s3:// or https://"));
        };
        let scheme = scheme.to_ascii_lowercase();
        let (rest, options) = rest.split_once('?').unwrap_or((rest, ""));
        let (host, key) = rest.split_once('/').unwrap_or((rest, ""));
        let is_word = |it: &str| it.chars().all(|c| c.is_alphanumeric() || "_.-".contains(c));
        let is_server = |it: &str| {
            let port = it.rsplit_once(':').filter(|it| it.1.parse::<u16>().is_ok());
            let name = port.map_or(it, |it| it.0);
            let address = name.strip_prefix('[').and_then(|it| it.strip_suffix(']'));
            address.map_or(is_word(name), |it| it.split(':').all(is_word))
        };
        let (user, server) = host.split_once('@').unwrap_or(("", host));
        let is_valid = match &scheme[..] {
            "hdfs" | "abfs" | "abfss" => is_word(user) && is_server(server),
            "http" | "https" => is_server(host),
            _ => is_word(host),
        };
        let is_named = !host.is_empty() || scheme == "hdfs";
        if !(is_valid && is_named && is_word(&scheme.replace('+', ""))) || options.contains('@') {
            return Err(Error::invalid(
                "the URL's bucket or host is not valid; credentials do not go in the URL",
            ));
        }
        Ok(Self {
            scheme,
            host: host.into(),
            key: Self::tidy(key)?,
            options: options.into(),
        })
    }

    /// A path without empty parts.
    pub fn tidy(path: &str) -> Result<String> {
        let parts = Vec::from_iter(path.split('/').filter(|it| !it.is_empty()));
        match parts.iter().any(|it| matches!(*it, "." | "..")) {
            true => Err(Error::invalid(
                "a path in a store cannot have . or .. in it",
            )),
            false => Ok(parts.join("/")),
        }
    }

    /// What messages call it. The options are left out, since they may hold a signature.
    pub fn label(&self) -> String {
        let whole = format!("{}://{}/{}", self.scheme, self.host, self.key);
        whole.trim_end_matches('/').into()
    }
}
