//! Every answer of a server passes through here, and leaves as bytes or as a kind of error.
//!
//! `object_store` refuses headers that no lookup needs, hides a failed request's status, and puts
//! the answer's body in its message, where S3 repeats keys and tokens.

use std::error::Error;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::time::Duration;

use futures_util::StreamExt;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService, ReqwestConnector,
};
use object_store::{ClientConfigKey, ClientOptions};
use tokio::time::timeout;

use super::azure;
use super::driver::HAS_MOVED;
use crate::location::store::client::{PIECE, TRANSIENT};

/// An answer that is no success.
#[derive(Debug, thiserror::Error)]
#[error("HTTP status {status}{}{code}", if code.is_empty() { "" } else { ", " })]
pub struct Refusal {
    status: u16,
    /// The store's word for it, such as `NoSuchBucket`.
    code: String,
    /// The bucket's region, if the request went to another.
    pub region: Option<String>,
}

impl Refusal {
    pub fn within<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a Self> {
        causes(error).find_map(|it| it.downcast_ref())
    }

    pub fn kind(&self) -> ErrorKind {
        match (self.status, &self.code[..]) {
            (401 | 403, _) | (400, "ExpiredToken" | "InvalidToken" | "TokenRefreshRequired") => {
                ErrorKind::PermissionDenied
            }
            (404, _) => ErrorKind::NotFound,
            (501, _) => ErrorKind::Unsupported,
            (408 | 429 | 500.., _) | (400, "RequestTimeout" | "Throttling") => TRANSIENT,
            // Another request was under way, which may yet have failed.
            (409, "" | "ConditionalRequestConflict" | "OperationAborted") => TRANSIENT,
            _ => ErrorKind::Other,
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the server does not serve ranges; download the index, and open the copy")]
struct NoRanges;

pub fn causes<'a>(
    error: &'a (dyn Error + 'static),
) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&it| it.source())
}

/// Only the innermost cause is told, as the others name the URL, which may be signed.
pub fn explain(error: &(dyn Error + 'static)) -> io::Error {
    use object_store::Error::{NotFound, NotImplemented, NotSupported};
    let cause = causes(error).last().unwrap_or(error);
    let kind = match (error.downcast_ref(), Refusal::within(error)) {
        (Some(NotFound { .. }), _) => {
            return io::Error::new(ErrorKind::NotFound, "HTTP status 404");
        }
        (Some(NotImplemented { .. }), _) => ErrorKind::Unsupported,
        (Some(NotSupported { .. }), _) => ErrorKind::InvalidInput,
        (_, Some(refusal)) => refusal.kind(),
        _ if causes(error).any(|it| it.is::<HttpError>()) && !cause.is::<NoRanges>() => TRANSIENT,
        _ => ErrorKind::Other,
    };
    io::Error::new(kind, cause.to_string())
}

/// Goes with the bytes that a request for a range has brought.
#[derive(Clone, Default)]
pub struct Piece {
    /// The ETag, and on a second line Google's generation.
    pub tag: Option<String>,
    /// The server may have sent only the start of the range, as HTTP lets it.
    pub may_go_on: bool,
}

#[derive(Debug)]
pub struct Connector;

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let connect = |options: &ClientOptions| ReqwestConnector::default().connect(options);
        let is_plain = options.get_config_value(&ClientConfigKey::AllowHttp) == Some("true".into());
        let client = match connect(options) {
            // The machine may have no certificates, and `http:` needs none.
            Err(_) if is_plain => connect(&options.clone().with_no_system_certificates(true)),
            client => client,
        };
        Ok(HttpClient::new(Screen(client?)))
    }
}

#[derive(Debug)]
struct Screen(HttpClient);

#[async_trait::async_trait]
impl HttpService for Screen {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        if request.method() == Method::PUT && request.uri().path() == "/latest/api/token" {
            // In a container on EC2, this often gets no answer. A 403 leads to the older way.
            let mut refusal = HttpResponse::new(Vec::new().into());
            *refusal.status_mut() = StatusCode::FORBIDDEN;
            return match timeout(Duration::from_secs(1), self.0.execute(request)).await {
                Ok(Ok(answer)) if matches!(answer.status().as_u16(), 404 | 405) => Ok(refusal),
                answer => answer.unwrap_or(Ok(refusal)),
            };
        }
        azure::apply_change(&mut request).await.map_err(failure)?;
        let range = text(request.headers(), "range").and_then(span);
        request
            .headers_mut()
            .insert("accept-encoding", HeaderValue::from_static("identity"));
        let (mut head, body) = self.0.execute(request).await?.into_parts();
        let (status, found) = (head.status.as_u16(), std::mem::take(&mut head.headers));
        let legible = found.iter().filter(|it| it.1.to_str().is_ok());
        head.headers
            .extend(legible.map(|it| (it.0.clone(), it.1.clone())));
        let bytes = match (status, range) {
            (200..300 | 416, Some(range)) => {
                let (bytes, may_go_on) = cut(&range, status, &found, body).await?;
                let generation = text(&found, "x-goog-generation").unwrap_or_default();
                let tag = text(&found, "etag").map(|it| format!("{it}\n{generation}"));
                head.extensions.insert(Piece { tag, may_go_on });
                // The library wants to hear of the very range that it asked for.
                let echo = format!("bytes {}-{}/{}", range.start, range.end - 1, range.end);
                head.headers
                    .insert("content-range", echo.parse().map_err(failure)?);
                head.status = StatusCode::PARTIAL_CONTENT;
                bytes
            }
            (200..300, None) => take(0..8 * PIECE, body).await?.0,
            (_, range) => {
                let refusal = refusal(status, &found, body).await;
                match (status, &refusal.code[..], range) {
                    (_, "NoSuchBucket" | "ContainerNotFound", _) => return Err(failure(refusal)),
                    // Only the library knows whether these are about a file, or about credentials.
                    (304 | 404 | 412, _, None) | (409, "BlobAlreadyExists", _) => {
                        refusal.code.into()
                    }
                    _ => return Err(failure(refusal)),
                }
            }
        };
        // It insists on these, too.
        let date = HeaderValue::from_static("Thu, 01 Jan 1970 00:00:00 GMT");
        head.headers.insert("last-modified", date);
        head.headers.insert("content-length", bytes.len().into());
        head.headers.entry("etag").or_insert(0.into());
        Ok(HttpResponse::from_parts(head, bytes.into()))
    }
}

/// What an answer has of `range`, and whether the file may have more of it.
async fn cut(
    range: &Range<u64>,
    status: u16,
    headers: &HeaderMap,
    body: HttpResponseBody,
) -> Result<(Vec<u8>, bool), HttpError> {
    let wrong = || failure(io::Error::other("it sent other bytes than it should have"));
    if status == 416 || text(headers, "content-length") == Some("0") {
        return Ok(Default::default());
    }
    let (sent, size) = match text(headers, "content-range").and_then(|it| it.split_once('/')) {
        Some((sent, size)) => (span(sent), size.parse().unwrap_or(u64::MAX)),
        None if status == 206 => (None, 0),
        None => (Some(0..u64::MAX), 0),
    };
    let sent = sent
        .filter(|it| it.contains(&range.start))
        .ok_or_else(wrong)?;
    let wanted = range.start - sent.start..range.end - sent.start;
    if wanted.start > PIECE {
        return Err(failure(NoRanges));
    }
    let (bytes, seen) = take(wanted.clone(), body).await?;
    let (is_whole, promised) = (sent.end == u64::MAX, sent.end - sent.start);
    match is_whole || seen == promised || (wanted.end < seen && seen < promised) {
        true => Ok((bytes, sent.end < range.end.min(size))),
        false => Err(wrong()),
    }
}

/// These bytes of a body, and how many went by. All that arrives is progress, even white space.
async fn take(wanted: Range<u64>, body: HttpResponseBody) -> Result<(Vec<u8>, u64), HttpError> {
    let (mut chunks, mut kept, mut seen) = (body.bytes_stream(), Vec::new(), 0);
    while seen <= wanted.end
        && let Some(chunk) = chunks.next().await.transpose()?
    {
        let within = |at: u64| at.saturating_sub(seen).min(chunk.len() as u64) as usize;
        kept.extend_from_slice(&chunk[within(wanted.start)..within(wanted.end)]);
        seen += chunk.len() as u64;
        HAS_MOVED.set(true);
    }
    Ok((kept, seen))
}

async fn refusal(status: u16, headers: &HeaderMap, body: HttpResponseBody) -> Refusal {
    let start = take(0..4096, body).await.unwrap_or_default().0;
    let start = String::from_utf8_lossy(&start);
    let is_word =
        |it: &&str| it.len() < 64 && it.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-');
    let code = start
        .split_once("<Code>")
        .and_then(|it| it.1.split('<').next());
    let code = code.filter(is_word).unwrap_or_default().to_owned();
    let misplaced = [
        "AuthorizationHeaderMalformed",
        "IllegalLocationConstraintException",
    ];
    let is_misplaced = status / 100 == 3 || misplaced.contains(&&code[..]);
    let region = text(headers, "x-amz-bucket-region").filter(|it| is_misplaced && is_word(it));
    Refusal {
        status,
        code,
        region: region.map(String::from),
    }
}

/// Reads `bytes=0-9` and `bytes 0-9`.
fn span(text: &str) -> Option<Range<u64>> {
    let (first, last) = text.rsplit([' ', '=']).next()?.split_once('-')?;
    Some(first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?).filter(|it| !it.is_empty())
}

fn failure(cause: impl Error + Send + Sync + 'static) -> HttpError {
    HttpError::new(HttpErrorKind::Unknown, cause)
}

pub fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}
