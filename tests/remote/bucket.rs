//! One bucket of GCS, S3 or Azure, after their manuals. GCS's XML API is close to S3's.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::net::TcpStream;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use crate::server::{Request, Server, part, refusal, reply};
use crate::tool::Tool;

/// A store may end a page where it likes.
const PAGE: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Google,
    S3,
    Azure,
}

#[derive(Clone)]
pub struct Object {
    bytes: Arc<Vec<u8>>,
    generation: usize,
    pub cache_control: Option<String>,
}

type Fault = Box<dyn FnMut(&Request) -> Option<Vec<u8>> + Send>;

#[derive(Default)]
pub struct State {
    pub objects: BTreeMap<String, Object>,
    /// The `Cache-Control` of each upload in parts that is under way.
    pub uploads: BTreeMap<String, Option<String>>,
    parts: BTreeMap<(String, String), Vec<u8>>,
    /// What anonymous readers have got, and get again for an hour.
    cached: BTreeMap<String, Object>,
    counter: usize,
    /// Answers in place of the store, if it likes.
    fault: Option<Fault>,
    /// How many spaces, ten a second, come before the result of an upload in parts.
    pub spaces: usize,
}

pub struct Bucket {
    pub server: Server,
    pub kind: Kind,
    state: Arc<Mutex<State>>,
}

impl Bucket {
    pub fn new(kind: Kind) -> Self {
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        let server = Server::streaming(move |request, body, stream| {
            let mut state = shared.lock().unwrap();
            let fault = state.fault.as_mut().and_then(|it| it(request));
            fault.unwrap_or_else(|| state.answer(kind, request, body, stream))
        });
        Self {
            server,
            kind,
            state,
        }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn fail(&self, fault: impl FnMut(&Request) -> Option<Vec<u8>> + Send + 'static) {
        self.state().fault = Some(Box::new(fault));
    }

    pub fn url(&self) -> &'static str {
        ["gs://shop/users", "s3://shop/users", "az://shop/users"][self.kind as usize]
    }

    /// A tool that knows the server, and has no credentials.
    pub fn stranger(&self) -> Tool {
        let name = [
            "GOOGLE_BASE_URL",
            "AWS_ENDPOINT_URL",
            "AZURE_STORAGE_ENDPOINT",
        ];
        let mut tool = Tool::new();
        tool.set(name[self.kind as usize], &self.server.address)
            .set("AZURE_STORAGE_ACCOUNT_NAME", "account")
            .set("AZURE_SKIP_SIGNATURE", "true");
        tool
    }

    pub fn owner(&self) -> Tool {
        let mut tool = self.stranger();
        tool.set("GOOGLE_BEARER_TOKEN", "dummy-token")
            .set("AWS_ACCESS_KEY_ID", "dummy-id")
            .set("AWS_SECRET_ACCESS_KEY", "dummy-secret")
            .set("AZURE_STORAGE_ACCOUNT_KEY", "dummyKey")
            .set("AZURE_SKIP_SIGNATURE", "false");
        tool
    }
}

impl State {
    fn answer(
        &mut self,
        kind: Kind,
        request: &Request,
        body: Vec<u8>,
        stream: &TcpStream,
    ) -> Vec<u8> {
        let (path, query) = request
            .target
            .split_once('?')
            .unwrap_or((&request.target, ""));
        let pairs = |text: &str| {
            BTreeMap::from_iter(url::form_urlencoded::parse(text.as_bytes()).into_owned())
        };
        let (path, query) = (pairs(path).into_keys().next().unwrap(), pairs(query));
        let Some(name) = path
            .strip_prefix("/shop")
            .map(|it| it.trim_start_matches('/'))
        else {
            return refusal(404, "NoSuchBucket");
        };
        let ask = |name: &str| query.get(name).map(|it| &it[..]);
        let is_azure = kind == Kind::Azure;
        let missing = refusal(
            404,
            if is_azure {
                "BlobNotFound"
            } else {
                "NoSuchKey"
            },
        );
        let cache_control = request.header(if is_azure {
            "x-ms-blob-cache-control"
        } else {
            "cache-control"
        });
        let cache_control = cache_control.map(String::from);
        let is_anonymous = request.header("authorization").is_none();
        self.counter += 1;
        match (&request.method[..], ask("uploadId")) {
            ("GET", _) if name.is_empty() => {
                let after = ask("continuation-token").or(ask("marker"));
                self.list(is_azure, ask("prefix").unwrap_or(""), after.unwrap_or(""))
            }
            ("GET", _) => {
                let cached = self.cached.get(name).filter(|_| is_anonymous);
                let Some(object) = cached.or(self.objects.get(name)).cloned() else {
                    return missing;
                };
                if is_anonymous && object.cache_control.is_none() {
                    self.cached.insert(name.into(), object.clone());
                }
                part(
                    &object.bytes,
                    request.range(object.bytes.len()),
                    &object.tags(kind),
                )
            }
            _ if is_anonymous => refusal(403, "AccessDenied"),
            ("POST", None) if ask("uploads").is_some() => {
                let id = self.counter.to_string();
                self.uploads.insert(id.clone(), cache_control);
                reply(
                    200,
                    "",
                    element("InitiateMultipartUploadResult", element("UploadId", id)),
                )
            }
            (_, Some(id)) if !self.uploads.contains_key(id) => refusal(404, "NoSuchUpload"),
            ("PUT", _) if ask("partNumber").or(ask("blockid")).is_some() => {
                let id = ask("partNumber").or(ask("blockid")).unwrap();
                self.parts.insert((name.into(), id.into()), body);
                reply(200, &format!("etag: \"{id}\"\r\n"), "")
            }
            ("PUT", _) if ask("comp") == Some("blocklist") => {
                let bytes = self.join(name, &body, "<Uncommitted>");
                reply(201, &self.put(kind, name, bytes, cache_control), "")
            }
            ("POST", Some(id)) => {
                let (bytes, cache_control) = (
                    self.join(name, &body, "<PartNumber>"),
                    self.uploads.remove(id),
                );
                let (tags, mut stream) =
                    (self.put(kind, name, bytes, cache_control.unwrap()), stream);
                write!(stream, "HTTP/1.1 200 OK\r\nconnection: close\r\n{tags}\r\n").unwrap();
                for _ in 0..self.spaces {
                    std::thread::sleep(Duration::from_millis(100));
                    let _ = stream.write_all(b" ");
                }
                element("CompleteMultipartUploadResult", element("ETag", "1")).into()
            }
            ("PUT", None) => (self.objection(kind, name, request))
                .unwrap_or_else(|| reply(200, &self.put(kind, name, body, cache_control), "")),
            ("DELETE", Some(id)) => {
                self.uploads.remove(id);
                reply(204, "", "")
            }
            ("DELETE", None) => match self.objects.remove(name) {
                None if kind != Kind::S3 => missing,
                _ => reply(if is_azure { 202 } else { 204 }, "", ""),
            },
            // Such as Blob Batch.
            _ => refusal(400, "UnsupportedQueryParameter"),
        }
    }

    /// The answer to a put whose condition is not met. GCS heeds ETags only when it is read.
    fn objection(&self, kind: Kind, name: &str, request: &Request) -> Option<Vec<u8>> {
        let present = self.objects.get(name).map_or(0, |it| it.generation);
        let wanted = match kind {
            Kind::Google => request.header("x-goog-if-generation-match")?,
            _ => (request.header("if-none-match").map(|_| "0"))
                .or_else(|| Some(request.header("if-match")?.trim_matches(['"', 'e'])))?,
        };
        (wanted != present.to_string()).then(|| match (kind, wanted, present) {
            (Kind::Azure, "0", _) => refusal(409, "BlobAlreadyExists"),
            (Kind::S3, _, 0) => refusal(404, "NoSuchKey"),
            _ => refusal(412, "PreconditionFailed"),
        })
    }

    fn put(
        &mut self,
        kind: Kind,
        name: &str,
        bytes: Vec<u8>,
        cache_control: Option<String>,
    ) -> String {
        let object = Object {
            bytes: bytes.into(),
            generation: self.counter,
            cache_control,
        };
        self.objects.insert(name.into(), object.clone());
        object.tags(kind)
    }

    fn join(&mut self, name: &str, list: &[u8], opening: &str) -> Vec<u8> {
        let ids = std::str::from_utf8(list).unwrap().split(opening).skip(1);
        let ids = ids.map(|it| (name.into(), it.split('<').next().unwrap().into()));
        Vec::from_iter(ids.map(|it| self.parts.remove(&it).unwrap())).concat()
    }

    fn list(&self, is_azure: bool, prefix: &str, after: &str) -> Vec<u8> {
        let inner = self
            .objects
            .keys()
            .filter_map(|it| it.strip_prefix(prefix)?.split_inclusive('/').next());
        let names = BTreeSet::from_iter(inner.map(|it| format!("{prefix}{it}")));
        let names = Vec::from_iter(names.iter().filter(|it| &it[..] > after));
        let entry =
            |name: &&String| match (self.objects.get(*name).map(|it| it.bytes.len()), is_azure) {
                (None, false) => element("CommonPrefixes", element("Prefix", name)),
                (None, true) => element("BlobPrefix", element("Name", name)),
                (Some(size), false) => {
                    let date = element("LastModified", "2024-01-01T00:00:00.000Z");
                    element(
                        "Contents",
                        element("Key", name) + &element("Size", size) + &date,
                    )
                }
                (Some(size), true) => {
                    let date = element("Last-Modified", "Mon, 01 Jan 2024 00:00:00 GMT");
                    let all =
                        date + &element("Content-Length", size) + &element("Content-Type", "a/b");
                    element("Blob", element("Name", name) + &element("Properties", all))
                }
            };
        let page = String::from_iter(names.iter().take(PAGE).map(entry));
        let next = |tag| {
            names
                .get(PAGE)
                .map_or(String::new(), |_| element(tag, names[PAGE - 1]))
        };
        let text = match is_azure {
            true => element(
                "EnumerationResults",
                element("Blobs", page) + &next("NextMarker"),
            ),
            false => element("ListBucketResult", page + &next("NextContinuationToken")),
        };
        reply(200, "", text)
    }
}

impl Object {
    fn tags(&self, kind: Kind) -> String {
        let generation = self.generation;
        let tags = format!("etag: \"e{generation}\"\r\nx-note: Köln\r\n");
        match kind {
            Kind::Google => format!("{tags}x-goog-generation: {generation}\r\n"),
            _ => tags,
        }
    }
}

pub fn element(tag: &str, content: impl std::fmt::Display) -> String {
    format!("<{tag}>{content}</{tag}>")
}
