//! The back end for S3, GCS, Azure and HTTP, on the crate `object_store`.

mod answers;
mod aws;
mod azure;
mod connect;
mod driver;
mod settings;

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::{Arc, PoisonError, TryLockError};
use std::time::{Duration, SystemTime};

use object_store::Error::{AlreadyExists, Generic, NotFound, NotSupported, Precondition};
use object_store::client::HttpRequestBody;
use object_store::list::PaginatedListOptions;
use object_store::path::Path;
use object_store::{
    Attribute, Attributes, GetOptions, ObjectStoreExt, PutMode, PutOptions, PutPayload,
    UpdateVersion,
};
use tokio::runtime::Handle;

use self::answers::{Piece, Refusal};
use self::connect::{Connection, Server, Store};
use self::settings::{Service, Settings};
use super::call::{Attempt, Call};
use super::client::{Client, Content, Entry, PIECE, Part, transient};
use super::url::Url;
use crate::base::error::Result;
use crate::disk::PerProcess;

const PARTS_AT_ONCE: usize = 4;
/// S3 and GCS take no more in one upload.
const MOST_PARTS: u64 = 10_000;
/// Credentials that are refused after this long may have expired, and are looked for again.
const FRESH: Duration = Duration::from_secs(10);

/// Each shared client may keep a socket for every request that it had in flight.
const MOST_SHARED: usize = 8;

/// The one that was asked for last comes first.
static SHARED: PerProcess<Vec<Arc<Cloud>>> = PerProcess::new();

/// A client of one bucket, container or server.
struct Cloud {
    settings: Settings,
    /// All but our own variables, since the libraries read variables of their own.
    environment: Vec<(OsString, OsString)>,
    state: PerProcess<State>,
}

#[derive(Default)]
struct State {
    connection: Option<Arc<Connection>>,
    /// Where S3 has said that the bucket is.
    region: Option<String>,
}

/// The client for `url`, the path that it knows the URL by, and what messages call that. This
/// makes no request yet. `settings` outrank the environment.
pub fn reach(
    url: &str,
    settings: &[(String, String)],
) -> Result<(Arc<dyn Client>, String, String)> {
    let url = Url::parse(url)?;
    let mut cloud = Arc::new(Cloud {
        settings: Settings::new(url.clone(), settings)?,
        environment: std::env::vars_os()
            .filter(|it| !it.0.as_encoded_bytes().starts_with(b"HIDX_"))
            .collect(),
        state: PerProcess::new(),
    });
    if cloud.settings.service != Service::Http {
        let shared = SHARED.get();
        let mut shared = shared.lock().unwrap_or_else(PoisonError::into_inner);
        let is_same =
            |it: &Arc<Cloud>| it.settings == cloud.settings && it.environment == cloud.environment;
        if let Some(at) = shared.iter().position(is_same) {
            cloud = shared.remove(at);
        }
        shared.insert(0, cloud.clone());
        shared.truncate(MOST_SHARED);
    }
    Ok((cloud, url.key.clone(), url.label()))
}

impl Cloud {
    fn with_state<R>(&self, attempt: &Attempt, job: impl FnOnce(&mut State) -> R) -> io::Result<R> {
        let state = self.state.get();
        loop {
            match state.try_lock() {
                Ok(mut state) => return Ok(job(&mut state)),
                Err(TryLockError::Poisoned(state)) => return Ok(job(&mut state.into_inner())),
                // Another thread may be waiting for credentials.
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_micros(200)),
            }
            attempt.check()?;
        }
    }

    fn connection(&self, attempt: &Attempt) -> io::Result<Arc<Connection>> {
        self.with_state(attempt, |state| match &state.connection {
            Some(it) if it.until.is_none_or(|end| SystemTime::now() < end) => Ok(it.clone()),
            _ => {
                let connection = self.settings.connect(state.region.as_deref(), attempt)?;
                Ok(state.connection.insert(connection.into()).clone())
            }
        })?
    }

    fn request<R: Send>(
        &self,
        attempt: &Attempt,
        job: impl AsyncFn(&Server) -> object_store::Result<R> + Sync,
    ) -> io::Result<R> {
        let run = || {
            // A new connection may be needed for the credentials, and another for the region.
            let mut renewals = 0..2;
            loop {
                let connection = self.connection(attempt)?;
                let error = match connection.driver.wait(attempt, job(&connection.server))? {
                    Ok(result) => return Ok(result),
                    Err(error) => error,
                };
                if !self.renew(&connection, &error, attempt)? || renewals.next().is_none() {
                    let error = answers::explain(&error);
                    let mut text = self.settings.without_secrets(error.to_string());
                    if connection.is_anonymous && error.kind() == ErrorKind::PermissionDenied {
                        text += "; no credentials were found";
                    }
                    return Err(io::Error::new(error.kind(), text));
                }
            }
        };
        if Handle::try_current().is_err() {
            return run();
        }
        // One runtime cannot be driven from within another.
        let apart = |(): &()| match Handle::try_current() {
            Ok(_) => Err(io::Error::other("no thread could be started")),
            Err(_) => Ok(run()),
        };
        let outcome = attempt.call.on_threads(&[()], 1, apart)?.pop();
        outcome.ok_or(ErrorKind::Interrupted)?
    }

    /// Lets go of a connection that a new one could improve on, and says whether it was such.
    fn renew(
        &self,
        connection: &Arc<Connection>,
        error: &object_store::Error,
        attempt: &Attempt,
    ) -> io::Result<bool> {
        let refusal = Refusal::within(error);
        let region = refusal.and_then(|it| it.region.clone());
        let is_denied = refusal.is_some_and(|it| it.kind() == ErrorKind::PermissionDenied);
        self.with_state(attempt, |state| {
            if !(state.connection.as_ref()).is_some_and(|it| Arc::ptr_eq(it, connection)) {
                return is_denied || region.is_some();
            }
            let has_moved = region.is_some() && region != state.region;
            let is_stale = has_moved || (is_denied && connection.since.elapsed() > FRESH);
            if is_stale {
                (state.connection, state.region) = (None, region.or(state.region.take()));
            }
            is_stale
        })
    }

    /// A request that only a store answers.
    fn ask<R: Send>(
        &self,
        path: &str,
        attempt: &Attempt,
        job: impl AsyncFn(&dyn Store, &Path) -> object_store::Result<R> + Sync,
    ) -> io::Result<R> {
        let source = || "a web server cannot list files; use its disk or its bucket".into();
        self.request(attempt, async |server| match server {
            Server::Store(store) => job(&**store, &Path::parse(path)?).await,
            Server::Web(_) => Err(NotSupported { source: source() }),
        })
    }

    /// Each request is retried by itself, so that one failure does not cost all the parts.
    fn put_parts(&self, path: &str, content: Content, is_new: bool, call: &Call) -> io::Result<()> {
        let start = async |store: &dyn Store, path: &Path| {
            let attributes = attributes(is_new || store.as_azure().is_some());
            store.create_multipart_opts(path, attributes.into()).await
        };
        let (id, size) = (call.retry(|it| self.ask(path, it, start))?, content.size());
        let each = PIECE.max(size.div_ceil(MOST_PARTS));
        let numbers = Vec::from_iter(0..size.div_ceil(each));
        let parts = call.each(&numbers, PARTS_AT_ONCE, |&n| {
            let bytes = PutPayload::from(content.read(n * each..size.min((n + 1) * each))?);
            let put = async |store: &dyn Store, path: &Path| {
                store.put_part(path, &id, n as usize, bytes.clone()).await
            };
            call.retry(|attempt| self.ask(path, attempt, put))
        });
        let outcome = parts.and_then(|parts| {
            let end = async |store: &dyn Store, path: &Path| {
                let end = store.complete_multipart(path, &id, parts.clone());
                match store.as_azure() {
                    Some(it) if !is_new => azure::changed(it, azure::NO_CACHE, end).await,
                    _ => end.await,
                }
            };
            let mut is_repeat = false;
            call.retry(|attempt| {
                let outcome = self.ask(path, attempt, end);
                match (outcome, std::mem::replace(&mut is_repeat, true)) {
                    // The upload is gone if it was the reply that was lost.
                    (Err(error), true) if error.kind() == ErrorKind::NotFound => {
                        Err(transient("the reply to the end of an upload was lost"))
                    }
                    // S3 may tell of its own failure within an answer that began as a success.
                    (Err(error), _) if error.kind() == ErrorKind::Other => {
                        Err(transient(error.to_string()))
                    }
                    (outcome, _) => outcome,
                }
            })
        });
        if outcome.is_err() {
            let abort = async |it: &dyn Store, path: &Path| it.abort_multipart(path, &id).await;
            let _ = Call::aftermath().retry(|attempt| self.ask(path, attempt, abort));
        }
        outcome.map(drop)
    }

    /// One request for a range.
    fn get(
        &self,
        path: &str,
        range: Range<u64>,
        attempt: &Attempt,
    ) -> io::Result<(Vec<u8>, Piece)> {
        let (mut notes, bytes) = self.request(attempt, async |server| match server {
            Server::Store(store) => {
                let options = GetOptions::new().with_range(Some(range.clone()));
                let found = store.get_opts(&Path::parse(path)?, options).await?;
                Ok((found.extensions.clone(), found.bytes().await?))
            }
            Server::Web(client) => {
                let store = "HTTP";
                let failure = |source| Generic { store, source };
                let request = http::Request::get(self.settings.url.with_path(path))
                    .header("range", format!("bytes={}-{}", range.start, range.end - 1))
                    .body(HttpRequestBody::empty());
                let answer = async { Ok(client.execute(request?).await?.into_parts()) };
                let (head, body) = answer.await.map_err(failure)?;
                let bytes = body.bytes().await.map_err(|it| failure(it.into()))?;
                Ok((head.extensions, bytes))
            }
        })?;
        Ok((bytes.into(), notes.remove().unwrap_or_default()))
    }
}

/// Unless it is told not to, GCS lets anyone keep a public file for an hour, as do many CDNs.
fn attributes(may_be_kept: bool) -> Attributes {
    Attributes::from_iter((!may_be_kept).then_some((Attribute::CacheControl, "no-cache")))
}

impl Client for Cloud {
    fn identity(&self) -> io::Result<String> {
        Ok(self.settings.identity())
    }

    fn is_read_only(&self) -> bool {
        self.settings.service == Service::Http
    }

    fn read(&self, path: &str, range: Range<u64>, attempt: &Attempt) -> io::Result<Part> {
        let (mut bytes, Piece { tag, mut may_go_on }) = self.get(path, range.clone(), attempt)?;
        while may_go_on {
            attempt.alive();
            let rest = range.start + bytes.len() as u64..range.end;
            let (more, piece) = self.get(path, rest, attempt)?;
            if piece.tag != tag && !more.is_empty() {
                return Err(transient("the file changed while it was read"));
            }
            bytes.extend(more);
            may_go_on = piece.may_go_on;
        }
        Ok(Part { bytes, tag })
    }

    fn put(&self, path: &str, content: Content, is_new: bool, attempt: &Attempt) -> io::Result<()> {
        if content.size() > PIECE {
            return self.put_parts(path, content, is_new, attempt.call);
        }
        let bytes = PutPayload::from(content.read(0..content.size())?);
        self.ask(path, attempt, async |store, path| {
            let options = attributes(is_new).into();
            store.put_opts(path, bytes.clone(), options).await.map(drop)
        })
    }

    fn put_if(
        &self,
        path: &str,
        bytes: &[u8],
        tag: Option<&str>,
        attempt: &Attempt,
    ) -> io::Result<bool> {
        let put = |mode: PutMode| {
            // A condition needs it in one request, which gets the time that its parts would have.
            if let more @ 1.. = bytes.len() as u64 / PIECE {
                attempt.allow(more as u32);
            }
            self.ask(path, attempt, async |store, path| {
                let mut options = PutOptions::from(attributes(false));
                options.mode = mode.clone();
                match store.put_opts(path, bytes.to_vec().into(), options).await {
                    Err(AlreadyExists { .. } | Precondition { .. }) => Ok(false),
                    Err(NotFound { .. }) if tag.is_some() => Ok(false),
                    outcome => outcome.map(|_| true),
                }
            })
        };
        let Some((e_tag, version)) = tag.and_then(|it| it.split_once('\n')) else {
            return put(PutMode::Create);
        };
        let update = |e_tag: &str| {
            put(PutMode::Update(UpdateVersion {
                e_tag: Some(e_tag.into()),
                version: Some(version.into()).filter(|_| !version.is_empty()),
            }))
        };
        // Some imitations of S3 match a tag only without its quotes.
        Ok(update(e_tag)?
            || (self.settings.service == Service::S3 && update(e_tag.trim_matches('"'))?))
    }

    /// Each page is retried by itself, and has the time limit to itself.
    fn list(&self, directory: &str, attempt: &Attempt) -> io::Result<Vec<Entry>> {
        let prefix = (!directory.is_empty()).then(|| format!("{directory}/"));
        let (mut entries, mut options) = (Vec::new(), PaginatedListOptions::default());
        options.delimiter = Some("/".into());
        loop {
            let list = async |store: &dyn Store, _: &Path| {
                let page = store.list_paginated(prefix.as_deref(), options.clone());
                page.await
            };
            let page = attempt.call.retry(|it| self.ask(directory, it, list))?;
            let (files, inner) = (page.result.objects, page.result.common_prefixes);
            let files = files.iter().map(|it| (&it.location, Some(it)));
            let all = files.chain(inner.iter().map(|it| (it, None)));
            // Some clients mark a directory with an object of its own name.
            let all = all.filter(|it| it.0.as_ref() != directory);
            entries.extend(all.map(|(path, file)| Entry {
                name: path.filename().unwrap_or_default().into(),
                size: file.map(|it| it.size),
                written: file.map(|it| it.last_modified.timestamp()),
            }));
            match page.page_token.filter(|it| !it.is_empty()) {
                None => return Ok(entries),
                next if next == options.page_token => {
                    return Err(io::Error::other("the store's listing does not end"));
                }
                next => options.page_token = next,
            }
        }
    }

    fn delete(&self, path: &str, attempt: &Attempt) -> io::Result<()> {
        self.ask(path, attempt, async |store, path| {
            let outcome = match store.as_azure() {
                Some(it) => (azure::changed(it, azure::DELETE, it.head(path)).await).map(drop),
                None => store.delete(path).await,
            };
            match outcome {
                Err(NotFound { .. }) => Ok(()),
                outcome => outcome,
            }
        })
    }
}
