//! The back end for S3, GCS, Azure and HTTP, on the crate `object_store`.
//!
//! Its runtime has no threads: the callers' threads drive it while they wait.

mod answers;
mod connect;
mod profile;
mod settings;

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::pin::pin;
use std::sync::{Arc, Mutex, TryLockError};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use object_store::multipart::MultipartStore;
use object_store::path::Path;
use object_store::{GetOptions, ObjectStoreExt, PutMode, UpdateVersion};
use tokio::runtime::{Handle, Runtime};

use self::answers::Refusal;
use self::connect::Link;
use self::settings::{Service, Settings};
use super::call::{Attempt, Call, TICK};
use super::client::{Client, Content, Entry, PIECE, Part, transient};
use super::process::PerProcess;
use super::url::Url;
use crate::base::error::Result;

const PARTS_AT_ONCE: usize = 4;
/// S3 and GCS take no more in one upload.
const MOST_PARTS: u64 = 10_000;
/// Credentials that are refused after this long may have expired, and are looked for again.
const FRESH: Duration = Duration::from_secs(10);

/// A client of one bucket, container or server.
pub struct Cloud {
    settings: Settings,
    state: PerProcess<Mutex<State>>,
}

#[derive(Default)]
struct State {
    connection: Option<Arc<Connection>>,
    /// Where S3 has said that the bucket is.
    region: Option<String>,
}

struct Connection {
    client: Link,
    driver: Driver,
    since: Instant,
}

pub struct Driver(Option<Runtime>);

impl Driver {
    fn new() -> io::Result<Self> {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        // The threads that look up names should be gone before a call returns.
        builder.enable_all().thread_keep_alive(Duration::ZERO);
        Ok(Self(Some(builder.build()?)))
    }

    fn wait<R>(&self, attempt: &Attempt, job: impl Future<Output = R>) -> io::Result<R> {
        let (mut job, runtime) = (pin!(job), self.0.as_ref().ok_or(ErrorKind::NotConnected)?);
        loop {
            // The check is made outside the runtime, as it runs the user's code.
            match runtime.block_on(async { tokio::time::timeout(TICK, &mut job).await }) {
                Ok(result) => return Ok(result),
                Err(_) => attempt.check()?,
            }
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        // A plain drop would panic within another runtime.
        self.0
            .take()
            .into_iter()
            .for_each(Runtime::shutdown_background);
    }
}

/// The client for `url`, the path that it knows the URL by, and what messages call that. This
/// makes no request yet. `settings` outrank the environment.
pub fn reach(
    url: &str,
    settings: &[(String, String)],
) -> Result<(Arc<dyn Client>, String, String)> {
    let url = Url::parse(url)?;
    Ok((
        Arc::new(Cloud::new(&url, settings)?),
        url.key.clone(),
        url.label(),
    ))
}

impl Cloud {
    /// Makes no request yet. `settings` outrank the environment.
    pub fn new(url: &Url, settings: &[(String, String)]) -> Result<Self> {
        Ok(Self {
            settings: Settings::new(url, settings)?,
            state: PerProcess::new(),
        })
    }

    /// Whether the credentials are of a kind that this cannot get by itself.
    pub fn needs_help(&self) -> bool {
        self.settings.needs_help()
    }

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
        self.with_state(attempt, |state| {
            if let Some(connection) = &state.connection {
                return Ok(connection.clone());
            }
            let driver = Driver::new()?;
            let connection = Connection {
                client: (self.settings).connect(state.region.as_deref(), &driver, attempt)?,
                driver,
                since: Instant::now(),
            };
            Ok(state.connection.insert(connection.into()).clone())
        })?
    }

    fn request<R: Send>(
        &self,
        path: &str,
        attempt: &Attempt,
        job: impl AsyncFn(&Link, &Path) -> object_store::Result<R> + Sync,
    ) -> io::Result<R> {
        let refusal = |_| io::Error::new(ErrorKind::InvalidInput, "the path has a control code");
        let path = Path::parse(path).map_err(refusal)?;
        let run = || {
            // A new connection may be needed for the credentials, and another for the region.
            let mut renewals = 0..2;
            loop {
                let connection = self.connection(attempt)?;
                let error =
                    match (connection.driver).wait(attempt, job(&connection.client, &path))? {
                        Ok(result) => return Ok(result),
                        Err(error) => error,
                    };
                if !self.renew(&connection, &error, attempt)? || renewals.next().is_none() {
                    return Err(self.explain(&connection.client, &error));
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

    fn explain(&self, client: &Link, error: &object_store::Error) -> io::Error {
        let error = answers::explain(error);
        let mut text = self.settings.without_secrets(error.to_string());
        if client.is_anonymous && error.kind() == ErrorKind::PermissionDenied {
            text += "; no credentials were found";
        }
        io::Error::new(error.kind(), text)
    }

    /// Each request is retried by itself, so that one failure does not cost all the parts.
    fn put_parts(&self, path: &str, content: Content, attempt: &Attempt) -> io::Result<()> {
        let (call, size) = (attempt.call, content.size());
        let start = async |client: &Link, path: &Path| client.parts()?.create_multipart(path).await;
        let id = call.retry(|attempt| self.request(path, attempt, start))?;
        let each = PIECE.max(size.div_ceil(MOST_PARTS));
        let numbers = Vec::from_iter(0..size.div_ceil(each));
        let parts = call.each(&numbers, PARTS_AT_ONCE, |&n| {
            let bytes = content.read(n * each..size.min((n + 1) * each))?;
            let bytes = object_store::PutPayload::from(bytes);
            let put = async |client: &Link, path: &Path| {
                let parts = client.parts()?;
                parts.put_part(path, &id, n as usize, bytes.clone()).await
            };
            call.retry(|attempt| self.request(path, attempt, put))
        });
        let outcome = parts.and_then(|parts| {
            let end = async |client: &Link, path: &Path| {
                let store = client.parts()?;
                store.complete_multipart(path, &id, parts.clone()).await
            };
            let mut is_repeat = false;
            call.retry(|attempt| {
                let outcome = self.request(path, attempt, end);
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
            let abort = async |it: &Link, path: &Path| it.parts()?.abort_multipart(path, &id).await;
            let _ = Call::aftermath().retry(|attempt| self.request(path, attempt, abort));
        }
        outcome.map(drop)
    }

    fn check_writable(&self) -> io::Result<()> {
        let reason = "an HTTP server can only be read; build on its disk, or in its bucket";
        match self.settings.is_writable() {
            true => Ok(()),
            false => Err(io::Error::new(ErrorKind::InvalidInput, reason)),
        }
    }
}

impl Link {
    fn parts(&self) -> object_store::Result<&dyn MultipartStore> {
        let source = "the store can only be read".into();
        (self.parts.as_deref()).ok_or(object_store::Error::NotSupported { source })
    }
}

impl Client for Cloud {
    fn identity(&self) -> io::Result<String> {
        Ok(self.settings.identity())
    }

    fn read(&self, path: &str, range: Range<u64>, attempt: &Attempt) -> io::Result<Part> {
        let read = async |client: &Link, path: &Path| {
            let options = GetOptions::new().with_range(Some(range.clone()));
            let found = match client.store.get_opts(path, options).await {
                Err(error) if Refusal::within(&error).is_some_and(Refusal::is_past_the_end) => {
                    return Ok((Part::default(), 0));
                }
                found => found?,
            };
            let tags = [&found.meta.e_tag, &found.meta.version].map(|it| it.as_deref());
            let tag = tags[0].map(|tag| format!("{tag}\n{}", tags[1].unwrap_or_default()));
            let promised = found.range.end.saturating_sub(found.range.start);
            let mut bytes = Vec::with_capacity(promised.min(PIECE + 1) as usize);
            let mut chunks = found.into_stream();
            while bytes.len() as u64 <= promised
                && let Some(chunk) = chunks.next().await
            {
                bytes.extend_from_slice(&chunk?);
                attempt.alive();
            }
            Ok((Part { bytes, tag }, promised))
        };
        match self.request(path, attempt, read)? {
            (part, promised) if part.bytes.len() as u64 == promised => Ok(part),
            _ => Err(transient("it sent more or fewer bytes than it announced")),
        }
    }

    fn put(&self, path: &str, content: Content, _: bool, attempt: &Attempt) -> io::Result<()> {
        self.check_writable()?;
        if content.size() > PIECE {
            return self.put_parts(path, content, attempt);
        }
        let bytes = object_store::PutPayload::from(content.read(0..content.size())?);
        let put = async |client: &Link, path: &Path| client.store.put(path, bytes.clone()).await;
        self.request(path, attempt, put).map(drop)
    }

    fn put_if(
        &self,
        path: &str,
        bytes: &[u8],
        tag: Option<&str>,
        attempt: &Attempt,
    ) -> io::Result<bool> {
        self.check_writable()?;
        let put = |mode: PutMode| {
            // A condition needs it in one request, which gets the time that its parts would have.
            if let more @ 1.. = bytes.len() as u64 / PIECE {
                attempt.allow(more as u32);
            }
            self.request(path, attempt, async |client: &Link, path: &Path| {
                use object_store::Error::{AlreadyExists, NotFound, Precondition};
                let (bytes, options) = (bytes.to_vec().into(), mode.clone().into());
                match client.store.put_opts(path, bytes, options).await {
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

    fn list(&self, directory: &str, attempt: &Attempt) -> io::Result<Vec<Entry>> {
        self.check_writable()?;
        let list = async |client: &Link, path: &Path| {
            let found = client.store.list_with_delimiter(Some(path)).await?;
            let files = (found.objects.into_iter()).map(|it| {
                (
                    it.location,
                    Some(it.size),
                    Some(it.last_modified.timestamp()),
                )
            });
            let inner = found.common_prefixes.into_iter().map(|it| (it, None, None));
            // Some clients mark a directory with an object of its own name.
            let entries = files.chain(inner).filter(|it| it.0 != *path);
            let entries = entries.map(|(path, size, written)| Entry {
                name: path.filename().unwrap_or_default().into(),
                size,
                written,
            });
            Ok(entries.collect())
        };
        self.request(directory, attempt, list)
    }

    fn delete(&self, path: &str, attempt: &Attempt) -> io::Result<()> {
        self.check_writable()?;
        let delete = async |client: &Link, path: &Path| client.store.delete(path).await;
        self.request(path, attempt, delete)
    }
}
