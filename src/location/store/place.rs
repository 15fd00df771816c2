//! A file or a directory in a store, and requests about it that are retried and explained.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::call::{Attempt, Call, Failure, Patience};
use super::client::{Client, Content, Entry, Part, TRANSIENT};
use crate::base::error::{Error, Result, Shown};
use crate::location::options::Options;
use crate::location::{Backend, Head, Landing, Location};

/// A file or a directory in a store.
#[derive(Clone)]
pub struct Place {
    pub(super) client: Arc<dyn Client>,
    path: String,
    /// What messages call it.
    pub(super) url: String,
    pub(super) patience: Patience,
    pub(super) options: Options,
}

/// The location that `client` knows as `path`, and the user as `url`.
pub fn through(
    client: Arc<dyn Client>,
    path: &str,
    url: &str,
    options: &Options,
) -> Result<Location> {
    let seconds = |text: &str| Duration::try_from_secs_f64(text.parse().ok()?).ok();
    let limit = variable("HIDX_STORE_TIMEOUT", "a number of seconds", seconds)?;
    let retries = variable("HIDX_STORE_RETRIES", "a count", |it| it.parse().ok())?;
    Ok(Location(Arc::new(Place {
        client,
        path: path.into(),
        url: url.into(),
        patience: Patience {
            limit: (options.time_limit.or(limit)).unwrap_or(Duration::from_secs(60)),
            retries: options.retries.or(retries).unwrap_or(4),
        },
        options: options.clone(),
    })))
}

// These take the name of a file in the directory, or "" for the place itself.
impl Place {
    pub(super) fn call(&self) -> Call {
        Call::new(self.patience, self.options.watcher.clone())
    }

    pub(super) fn scratch_directory(&self) -> PathBuf {
        (self.options.scratch.clone()).unwrap_or_else(std::env::temp_dir)
    }

    /// The directory that holds this place, and its name there.
    pub(super) fn split(&self) -> (Self, String) {
        let (path, name) = match self.path.rsplit_once('/') {
            Some(("", name)) => ("/", name),
            split => split.unwrap_or(("", &self.path)),
        };
        let url = self.url.strip_suffix(name).unwrap_or(&self.url);
        let parent = Self {
            path: path.into(),
            url: url.trim_end_matches('/').into(),
            ..self.clone()
        };
        (parent, name.into())
    }

    /// What tells this place from any other.
    pub(super) fn identity(&self) -> Result<String> {
        let store = self.client.identity();
        Ok(format!("{}\0{}", self.explain("", store)?, self.path))
    }

    pub(super) fn range(&self, name: &str, range: Range<u64>, call: &Call) -> Result<Part> {
        let path = inside(&self.path, name);
        let read = |attempt: &Attempt| self.read_once(&path, range.clone(), attempt);
        self.explain(name, call.retry(read))
    }

    fn read_once(&self, path: &str, range: Range<u64>, attempt: &Attempt) -> io::Result<Part> {
        if path.is_empty() {
            return Err(io::Error::new(ErrorKind::NotFound, "it is no file"));
        }
        let part = self.client.read(path, range.clone(), attempt)?;
        match part.bytes.len() as u64 > range.end - range.start {
            true => Err(io::Error::other("the store sent more than was asked for")),
            false => Ok(part),
        }
    }

    pub(super) fn entries(&self, call: &Call) -> Result<Vec<Entry>> {
        self.explain("", call.retry(|it| self.client.list(&self.path, it)))
    }

    /// See [`Client::put`].
    pub(super) fn put(
        &self,
        name: &str,
        content: Content,
        is_new: bool,
        call: &Call,
    ) -> Result<()> {
        let put = |path: &str, attempt: &Attempt| {
            (self.client.put(path, content, is_new, attempt)).map(|()| true)
        };
        self.write(name, content, call, put).map(drop)
    }

    /// Puts the single file without a condition, but not a second time over a rival's.
    pub(super) fn replace(
        &self,
        content: Content,
        seen: Option<&Head>,
        call: &Call,
    ) -> Result<Landing> {
        let has_tried = std::cell::Cell::new(false);
        self.write("", content, call, |path, attempt| {
            match has_tried.replace(true) && !self.is_as_seen(path, seen, attempt)? {
                true => Ok(false),
                false => self
                    .client
                    .put(path, content, false, attempt)
                    .map(|()| true),
            }
        })
    }

    fn is_as_seen(&self, path: &str, seen: Option<&Head>, attempt: &Attempt) -> io::Result<bool> {
        let len = seen.map_or(0, |it| it.bytes.len() as u64);
        let present = match self.read_once(path, 0..len.max(1), attempt) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            present => Some(present?.bytes),
        };
        Ok(present.as_ref() == seen.map(|it| &it.bytes))
    }

    /// Whether the store heeds a condition. `tag` is one that it gave to another file than `name`,
    /// which does not exist.
    pub(super) fn has_conditions(
        &self,
        name: &str,
        tag: Option<&str>,
        call: &Call,
    ) -> Result<bool> {
        let path = inside(&self.path, name);
        match tag.map(|_| call.retry(|it| self.client.put_if(&path, b"?", tag, it))) {
            None => Ok(false),
            Some(Err(error)) if error.kind() == ErrorKind::Unsupported => Ok(false),
            Some(Ok(true)) => {
                self.recall(&[name.into()]);
                Ok(false)
            }
            Some(outcome) => self.explain("", outcome).map(|_| true),
        }
    }

    /// Writes a file if it still starts as it was `seen`.
    ///
    /// Where the store cannot put on a condition, this looks first, which leaves a short race.
    pub(super) fn put_if(
        &self,
        name: &str,
        bytes: &[u8],
        seen: Option<&Head>,
        call: &Call,
    ) -> Result<Landing> {
        let content = Content::Bytes(bytes);
        self.write(name, content, call, |path, attempt| {
            let outcome = match seen.map(|it| it.tag.as_deref()) {
                Some(None) => Err(ErrorKind::Unsupported.into()),
                tag => self.client.put_if(path, bytes, tag.flatten(), attempt),
            };
            if !(outcome.as_ref()).is_err_and(|it| it.kind() == ErrorKind::Unsupported) {
                return outcome;
            }
            if !self.is_as_seen(path, seen, attempt)? {
                return Ok(false);
            }
            (self.client.put(path, content, false, attempt)).map(|()| true)
        })
    }

    /// A reply can be lost, so no failure is reported or retried before a look at the file.
    fn write(
        &self,
        name: &str,
        content: Content,
        call: &Call,
        put: impl Fn(&str, &Attempt) -> io::Result<bool>,
    ) -> Result<Landing> {
        let (path, mut is_in_doubt, mut is_abandoned) = (inside(&self.path, name), false, false);
        let outcome = call.retry(|attempt| {
            if is_in_doubt && self.holds(&path, content, attempt).unwrap_or(false) {
                return Ok(true);
            }
            let outcome = put(&path, attempt);
            is_in_doubt |= outcome.as_ref().is_err_and(|it| it.kind() == TRANSIENT);
            is_abandoned = outcome.as_ref().is_err_and(is_unreachable);
            outcome
        });
        let is_settled = match &outcome {
            Ok(done) => *done || !is_in_doubt,
            Err(error) => error.is_stop() || !(is_in_doubt || is_unreachable(error)),
        };
        let or_else = |other| move |done| if done { Landing::Yes } else { other };
        if is_settled {
            return self.explain(name, outcome.map(or_else(Landing::No)));
        }
        let looked = call.retry(|it| self.holds(&path, content, it));
        let outcome = match (looked, outcome) {
            (Ok(true), _) => Ok(true),
            // A request that was given up may still arrive.
            (Ok(false), outcome) if !is_abandoned => outcome,
            (Ok(false), Ok(done)) => Ok(done),
            (Err(error), Ok(_)) | (_, Err(error)) => {
                let message = format!("{error}; it is not known whether the file was written");
                Err(io::Error::new(error.kind(), message))
            }
        };
        self.explain(name, outcome.map(or_else(Landing::Perhaps)))
    }

    /// The header of any of our files has a digest of the rest, so its two ends tell it.
    fn holds(&self, path: &str, content: Content, attempt: &Attempt) -> io::Result<bool> {
        let (size, len) = (content.size(), content.size().min(4096));
        for start in [size - len, 0] {
            let more = u64::from(start + len == size);
            let found = match self.read_once(path, start..start + len + more, attempt) {
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
                found => found?.bytes,
            };
            if found != content.read(start..start + len)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Removes files as far as that can be done, and gives the first failure.
    pub(super) fn delete(&self, names: &[String], call: &Call) -> Result<()> {
        let outcomes = call.each(names, 16, |name| {
            let path = inside(&self.path, name);
            match call.retry(|attempt| self.client.delete(&path, attempt)) {
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(Ok(())),
                Err(error) if error.is_stop() || is_unreachable(&error) => {
                    self.explain(name, Err(error))
                }
                outcome => Ok(self.explain(name, outcome)),
            }
        });
        outcomes?.into_iter().collect()
    }

    fn explain<R>(&self, name: &str, outcome: io::Result<R>) -> Result<R> {
        outcome.map_err(|error| {
            if error.is_stop() {
                return Error::Cancelled;
            }
            let cause = Shown(error.to_string().as_bytes(), 1000).to_string();
            let message = match error.kind() {
                ErrorKind::NotFound => format!("no such file or bucket ({cause})"),
                ErrorKind::PermissionDenied => format!("the store denied access ({cause})"),
                _ => cause,
            };
            Error::io(&self.label(name), io::Error::new(error.kind(), message))
        })
    }
}

fn is_unreachable(error: &io::Error) -> bool {
    error.kind() == ErrorKind::HostUnreachable
}

pub fn inside(directory: &str, name: &str) -> String {
    match directory.is_empty() || directory.ends_with('/') || name.is_empty() {
        true => format!("{directory}{name}"),
        false => format!("{directory}/{name}"),
    }
}

/// The environment's variable `name`, which is `what` unless it is unset or blank.
pub fn variable<T>(name: &str, what: &str, parse: impl Fn(&str) -> Option<T>) -> Result<Option<T>> {
    let text = std::env::var_os(name).unwrap_or_default();
    let text = text.to_string_lossy();
    let refusal = || Error::invalid(format!("{name} is {what}, not {text:?}"));
    let given = Some(text.trim()).filter(|it| !it.is_empty());
    given.map(|it| parse(it).ok_or_else(refusal)).transpose()
}
