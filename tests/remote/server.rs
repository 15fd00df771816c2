//! A small HTTP server on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::ops::Range;
use std::sync::{Arc, Mutex};

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    /// The path and the query, as they were sent.
    pub target: String,
    headers: Vec<String>,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut pairs = self.headers.iter().filter_map(|it| it.split_once(": "));
        Some(pairs.find(|it| it.0.eq_ignore_ascii_case(name))?.1)
    }

    /// Whether this is anywhere in its head.
    pub fn has(&self, text: &str) -> bool {
        self.target.contains(text) || self.headers.iter().any(|it| it.contains(text))
    }

    /// What it asks for of a file of this size.
    pub fn range(&self, size: usize) -> Range<usize> {
        let range = self.header("range").unwrap().strip_prefix("bytes=");
        let (first, last) = range.unwrap().split_once('-').unwrap();
        size.min(first.parse().unwrap())..size.min(last.parse::<usize>().unwrap() + 1)
    }
}

pub struct Server {
    pub address: String,
    log: Arc<Mutex<Vec<Request>>>,
}

impl Server {
    pub fn start(answer: impl Fn(&Request) -> Vec<u8> + Send + Sync + 'static) -> Self {
        Self::streaming(move |request, _, _| answer(request))
    }

    /// `answer` also gets the body, and may write the start of its reply by itself.
    pub fn streaming(
        answer: impl Fn(&Request, Vec<u8>, &TcpStream) -> Vec<u8> + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = format!("http://{}", listener.local_addr().unwrap());
        let log = Arc::<Mutex<Vec<_>>>::default();
        let shared = Arc::new((answer, log.clone()));
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let shared = shared.clone();
                std::thread::spawn(move || {
                    let (request, body) = receive(&stream)?;
                    shared.1.lock().unwrap().push(request.clone());
                    stream.write_all(&shared.0(&request, body, &stream)).ok()
                });
            }
        });
        Self { address, log }
    }

    /// Those that came since the last call.
    pub fn requests(&self) -> Vec<Request> {
        std::mem::take(&mut self.log.lock().unwrap())
    }
}

fn receive(stream: &TcpStream) -> Option<(Request, Vec<u8>)> {
    let mut input = BufReader::new(stream);
    let mut lines = input.by_ref().lines().map_while(Result::ok);
    let first = lines.next()?;
    let mut words = first.split(' ').map(String::from);
    let request = Request {
        method: words.next()?,
        target: words.next()?,
        headers: lines.take_while(|it| !it.is_empty()).collect(),
    };
    let mut body = vec![
        0;
        request
            .header("content-length")
            .unwrap_or("0")
            .parse()
            .ok()?
    ];
    input.read_exact(&mut body).ok()?;
    Some((request, body))
}

pub fn reply(status: u16, headers: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
    let len = body.as_ref().len();
    let head = format!(
        "HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: {len}\r\n{headers}\r\n"
    );
    [head.as_bytes(), body.as_ref()].concat()
}

pub fn refusal(status: u16, code: &str) -> Vec<u8> {
    reply(status, "", format!("<Error><Code>{code}</Code></Error>"))
}

pub fn part(file: &[u8], range: Range<usize>, headers: &str) -> Vec<u8> {
    if range.is_empty() {
        return refusal(416, "InvalidRange");
    }
    let (first, last, size) = (range.start, range.end - 1, file.len());
    let headers = format!("content-range: bytes {first}-{last}/{size}\r\n{headers}");
    reply(206, &headers, &file[range])
}
