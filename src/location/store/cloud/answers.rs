//! A server's answers as kinds of error.
//!
//! `object_store` hides a failed request's status, and puts the answer's body in its message, where
//! S3 repeats keys and tokens. So answers pass through here first.

use std::error::Error;
use std::io::{self, ErrorKind};
use std::time::Duration;

use futures_util::StreamExt;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, RANGE};
use http::{HeaderMap, Method, StatusCode};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};

use crate::location::store::client::TRANSIENT;

/// An answer that is no success.
#[derive(Debug, thiserror::Error)]
#[error("HTTP status {}{}{code}", status.as_u16(), if code.is_empty() { "" } else { ", " })]
pub struct Refusal {
    status: StatusCode,
    /// The store's word for it, such as `NoSuchBucket`.
    code: String,
    /// The bucket's region, if the request went to another.
    pub region: Option<String>,
}

impl Refusal {
    pub fn within(error: &object_store::Error) -> Option<&Self> {
        causes(error).find_map(|it| it.downcast_ref())
    }

    pub fn is_past_the_end(&self) -> bool {
        self.status == StatusCode::RANGE_NOT_SATISFIABLE
    }

    pub fn kind(&self) -> ErrorKind {
        match (self.status.as_u16(), &self.code[..]) {
            (401 | 403, _) | (400, "ExpiredToken" | "InvalidToken" | "TokenRefreshRequired") => {
                ErrorKind::PermissionDenied
            }
            (404, _) => ErrorKind::NotFound,
            (501, _) => ErrorKind::Unsupported,
            (408 | 429 | 500.., _) | (400, "RequestTimeout") => TRANSIENT,
            _ => ErrorKind::Other,
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the server does not serve ranges; download the index, and open the copy")]
struct NoRanges;

fn causes(error: &object_store::Error) -> impl Iterator<Item = &(dyn Error + 'static)> {
    std::iter::successors(Some(error as &dyn Error), |&it| it.source())
}

/// Only the innermost cause is told, as the others name the URL, which may be signed.
pub fn explain(error: &object_store::Error) -> io::Error {
    use object_store::Error::{NotFound, NotImplemented};
    let cause = causes(error).last().unwrap_or(error);
    let kind = match error {
        NotFound { .. } => return io::Error::new(ErrorKind::NotFound, "HTTP status 404"),
        NotImplemented { .. } => ErrorKind::Unsupported,
        _ if cause.is::<NoRanges>() => ErrorKind::Other,
        _ => match Refusal::within(error) {
            Some(refusal) => refusal.kind(),
            None if causes(error).any(|it| it.is::<HttpError>()) => TRANSIENT,
            None => ErrorKind::Other,
        },
    };
    io::Error::new(kind, cause.to_string())
}

#[derive(Debug)]
pub struct Connector;

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = ReqwestConnector::default().connect(options)?;
        Ok(HttpClient::new(Screen(client)))
    }
}

#[derive(Debug)]
struct Screen(HttpClient);

#[async_trait::async_trait]
impl HttpService for Screen {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        if request.method() == Method::PUT && request.uri().path() == "/latest/api/token" {
            // In a container on EC2, this often gets no answer. A refusal leads to the older way.
            let answer =
                tokio::time::timeout(Duration::from_secs(1), self.0.execute(request)).await;
            return answer.unwrap_or_else(|_| {
                let mut refusal = HttpResponse::new(String::new().into());
                *refusal.status_mut() = StatusCode::FORBIDDEN;
                Ok(refusal)
            });
        }
        let range = text(request.headers(), RANGE.as_str());
        let (mut head, body) = self.0.execute(request).await?.into_parts();
        if let (Some(range), StatusCode::OK) = (range, head.status) {
            // A server may answer so if the range covers the file.
            let len = text(&head.headers, CONTENT_LENGTH.as_str()).and_then(|it| it.parse().ok());
            let last = range
                .strip_prefix("bytes=0-")
                .and_then(|it| it.parse::<u64>().ok());
            match len {
                Some(0u64) => head.status = StatusCode::RANGE_NOT_SATISFIABLE,
                Some(len) if Some(len - 1) <= last => {
                    head.status = StatusCode::PARTIAL_CONTENT;
                    let whole = format!("bytes 0-{}/{len}", len - 1).parse();
                    head.headers.extend(whole.map(|it| (CONTENT_RANGE, it)));
                }
                _ => return Err(HttpError::new(HttpErrorKind::Unknown, NoRanges)),
            }
        }
        let len = text(&head.headers, CONTENT_LENGTH.as_str());
        if head.status == StatusCode::PARTIAL_CONTENT && len.as_deref() == Some("0") {
            head.status = StatusCode::RANGE_NOT_SATISFIABLE;
        }
        if head.status.is_success() {
            return Ok(HttpResponse::from_parts(head, body));
        }
        let (mut chunks, mut start) = (body.bytes_stream(), Vec::new());
        while start.len() < 4096
            && let Some(Ok(chunk)) = chunks.next().await
        {
            start.extend_from_slice(&chunk);
        }
        let start = String::from_utf8_lossy(&start);
        let code = start
            .split_once("<Code>")
            .and_then(|it| it.1.split_once("</Code>"));
        let is_word = |it: &&str| it.len() < 64 && it.bytes().all(|it| it.is_ascii_alphabetic());
        let code = code.map(|it| it.0).filter(is_word).unwrap_or_default();
        let is_of_bucket = matches!(code, "NoSuchBucket" | "ContainerNotFound");
        let is_misplaced = head.status.is_redirection()
            || matches!(
                code,
                "AuthorizationHeaderMalformed" | "IllegalLocationConstraintException"
            );
        match head.status.as_u16() {
            // Only the library knows whether these are about a file, or about credentials.
            304 | 404 | 409 | 412 if !is_of_bucket => {
                Ok(HttpResponse::from_parts(head, code.to_owned().into()))
            }
            _ => {
                let region = text(&head.headers, "x-amz-bucket-region");
                let is_name =
                    |it: &String| it.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-');
                let refusal = Refusal {
                    status: head.status,
                    code: code.into(),
                    region: region.filter(|it| is_misplaced && is_name(it)),
                };
                Err(HttpError::new(HttpErrorKind::Unknown, refusal))
            }
        }
    }
}

fn text(headers: &HeaderMap, name: &str) -> Option<String> {
    Some(headers.get(name)?.to_str().ok()?.into())
}
