//! The user's profile in `~/.aws`, which `object_store` does not read.

use std::io::{self, ErrorKind, Read};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use super::settings::Values;
use crate::location::store::call::{Attempt, TICK};

pub struct Profile {
    name: String,
    entries: Values,
}

impl Profile {
    /// The one that `values` choose. Only the default one may be missing.
    pub fn read(values: &Values) -> io::Result<Self> {
        let chosen = values
            .get("aws_profile")
            .or(values.get("aws_default_profile"));
        let name = chosen.map_or("default", |it| it);
        let text = |variable: &str, usual: &str| {
            let usual = || Some(std::env::home_dir()?.join(".aws").join(usual));
            let path = values.get(variable).map(PathBuf::from).or_else(usual);
            path.and_then(|it| std::fs::read_to_string(it).ok())
                .unwrap_or_default()
        };
        let config = text("aws_config_file", "config");
        let sections = [
            section(&config, &["default"]).filter(|_| name == "default"),
            section(&config, &["profile", name]),
            section(&text("aws_shared_credentials_file", "credentials"), &[name]),
        ];
        let has_keys = values.contains_key("aws_access_key_id");
        if name != "default" && sections.iter().all(Option::is_none) && !has_keys {
            let message = format!("there is no AWS profile {name:?}");
            return Err(io::Error::new(ErrorKind::InvalidInput, message));
        }
        Ok(Self {
            name: name.into(),
            entries: sections.into_iter().flatten().flatten().collect(),
        })
    }

    /// Whether it signs in or takes a role, which is left to Amazon's own tool.
    pub fn needs_the_tool(&self) -> bool {
        let names = ["role_arn", "sso_session", "sso_start_url", "login_session"];
        names.iter().any(|it| self.entries.contains_key(*it))
    }

    /// Fills in what `values` lack.
    pub fn add_to(&self, values: &mut Values, attempt: &Attempt) -> io::Result<()> {
        for (own, name) in [
            ("region", "aws_default_region"),
            ("endpoint_url", "aws_endpoint_url"),
        ] {
            if let Some(value) = self.entries.get(own).filter(|it| !it.is_empty()) {
                values.entry(name.into()).or_insert(value.clone());
            }
        }
        let names = [
            "aws_access_key_id",
            "aws_secret_access_key",
            "aws_session_token",
        ];
        if values.contains_key(names[0]) || values.contains_key("aws_web_identity_token_file") {
            return Ok(());
        }
        let mut command = Command::new(if self.needs_the_tool() { "aws" } else { "sh" });
        let found = if self.needs_the_tool() {
            command.args(["configure", "export-credentials", "--format=process"]);
            for file in ["aws_config_file", "aws_shared_credentials_file"] {
                command.envs(values.get(file).map(|it| (file.to_ascii_uppercase(), it)));
            }
            self.ask(command.arg(format!("--profile={}", self.name)), attempt)?
        } else if let Some(line) = self.entries.get("credential_process")
            && !self.entries.contains_key(names[0])
        {
            self.ask(command.args(["-c", line]), attempt)?
        } else {
            names.map(|it| self.entries.get(it).cloned())
        };
        values.remove(names[2]);
        values.extend(
            names
                .iter()
                .zip(found)
                .filter_map(|it| Some((it.0.to_string(), it.1?))),
        );
        Ok(())
    }

    /// Runs a program that prints credentials. What it prints is never repeated.
    fn ask(&self, command: &mut Command, attempt: &Attempt) -> io::Result<[Option<String>; 3]> {
        let failure = |cause: &dyn std::fmt::Display| {
            let program = match self.needs_the_tool() {
                true => "`aws configure export-credentials`",
                false => "the credential_process",
            };
            let message = format!("{program} of the profile {:?} failed: {cause}", self.name);
            io::Error::new(ErrorKind::PermissionDenied, message)
        };
        // A socket, since credentials must not reach the disk, and a pipe cannot time out.
        let (mut ours, theirs) = std::os::unix::net::UnixStream::pair()?;
        ours.set_read_timeout(Some(TICK))?;
        let child = command
            .stdin(Stdio::null())
            .stdout(std::os::fd::OwnedFd::from(theirs))
            .spawn();
        let (mut child, mut text) = (child.map_err(|it| failure(&it))?, Vec::new());
        let status = loop {
            let status = child.try_wait()?;
            let _ = Read::by_ref(&mut ours).take(1 << 20).read_to_end(&mut text);
            if let Some(status) = status {
                break status;
            }
            if let Err(error) = attempt.check() {
                let _ = child.kill().and_then(|()| child.wait());
                return Err(error);
            }
        };
        let json: serde_json::Value = serde_json::from_slice(&text).unwrap_or_default();
        let found = ["AccessKeyId", "SecretAccessKey", "SessionToken"];
        match found.map(|it| json[it].as_str().map(String::from)) {
            _ if !status.success() => Err(failure(&status)),
            found @ [Some(_), Some(_), _] => Ok(found),
            _ => Err(failure(&"it printed no credentials")),
        }
    }
}

/// The entries under the heading that has these words.
fn section(text: &str, heading: &[&str]) -> Option<Values> {
    let (mut entries, mut is_inside, mut is_nested) = (None::<Values>, false, false);
    for line in text
        .lines()
        .filter(|it| !it.trim_start().starts_with(['#', ';']))
    {
        if let Some((words, _)) = line
            .trim()
            .strip_prefix('[')
            .and_then(|it| it.split_once(']'))
        {
            is_inside = words.split_whitespace().eq(heading.iter().copied());
            entries = entries.or(is_inside.then(Values::new));
        } else if let (true, Some(entries), Some((name, value))) =
            (is_inside, &mut entries, line.split_once('='))
            // Indented lines after an empty value are that entry's own.
            && !(is_nested && line.starts_with([' ', '\t']))
        {
            is_nested = value.trim().is_empty();
            entries.insert(name.trim().to_ascii_lowercase(), value.trim().into());
        }
    }
    entries
}
