//! The real client, against a server that misbehaves.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::net::TcpListener;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use hidx::remote::Options;
use hidx::{BuildOptions, Error};
use tempfile::TempDir;

use crate::{fill, io_kind, value_in};

static FILE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let dir = tempfile::tempdir().unwrap();
    fill(
        &BuildOptions::new(),
        &dir.path().join("index"),
        100_000,
        "v",
    )
    .unwrap();
    std::fs::read(dir.path().join("index")).unwrap()
});

struct Server {
    address: String,
    /// The head of each request, in lower case.
    heads: Arc<Mutex<Vec<String>>>,
    disk: TempDir,
}

impl Server {
    /// `answer` gets a request's head, and the range of [`FILE`] that it asks for.
    fn start(answer: impl Fn(&str, usize, usize) -> Vec<u8> + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = format!("http://{}", listener.local_addr().unwrap());
        let heads = Arc::<Mutex<Vec<_>>>::default();
        let log = heads.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                let head = Vec::from_iter(lines.take_while(|it| !it.is_empty()))
                    .join("\n")
                    .to_lowercase();
                let range = head
                    .lines()
                    .find_map(|it| it.strip_prefix("range: bytes=")?.split_once('-'));
                let (first, last) = range.unwrap_or(("0", "0"));
                let [start, last] = [first, last].map(|it| it.parse::<usize>().unwrap());
                let reply = match head.contains("/manifest") {
                    true => reply("404", "", b""),
                    false => answer(&head, start, FILE.len().min(last + 1)),
                };
                log.lock().unwrap().push(head);
                let _ = stream.write_all(&reply);
            }
        });
        let disk = tempfile::tempdir().unwrap();
        Self {
            address,
            heads,
            disk,
        }
    }

    fn options(&self) -> Options {
        let nothing = self.disk.path().join("nothing").display().to_string();
        (Options::new().cache(self.disk.path()).retries(1))
            .setting("aws_endpoint_url", &self.address)
            .setting("aws_ec2_metadata_disabled", "true")
            .setting("aws_config_file", &nothing)
            .setting("aws_shared_credentials_file", &nothing)
    }

    fn with_keys(&self) -> Options {
        (self.options().setting("aws_access_key_id", "dummy-id"))
            .setting("aws_secret_access_key", "dummy-secret")
    }

    fn read(&self, count: usize) -> hidx::Result<String> {
        value_in(
            &self.options().open(&format!("{}/index", self.address))?,
            count,
        )
    }
}

fn reply(status: &str, headers: &str, body: &[u8]) -> Vec<u8> {
    let head = format!(
        "HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: {}\r\netag: \"1\"\r\n\
         last-modified: Mon, 01 Jan 2024 00:00:00 GMT\r\n{headers}\r\n",
        body.len()
    );
    [head.as_bytes(), body].concat()
}

fn range(start: usize, end: usize, body: &[u8]) -> Vec<u8> {
    let header = format!(
        "content-range: bytes {start}-{}/{}\r\n",
        end - 1,
        FILE.len()
    );
    reply("206", &header, body)
}

fn honest(_: &str, start: usize, end: usize) -> Vec<u8> {
    range(start, end, &FILE[start..end])
}

#[test]
fn it_reads_within_tokio() {
    let server = Server::start(honest);
    let mut builder = tokio::runtime::Builder::new_current_thread();
    for runtime in [builder.build(), tokio::runtime::Runtime::new()] {
        for count in [1, 1000] {
            assert_eq!(
                runtime
                    .as_ref()
                    .unwrap()
                    .block_on(async { server.read(count) })
                    .unwrap(),
                "v"
            );
        }
    }
}

#[test]
fn a_server_that_gets_ranges_wrong_gives_an_error() {
    let ignores = Server::start(|_, _, _| reply("200", "", &FILE));
    assert!(
        ignores
            .read(1)
            .unwrap_err()
            .to_string()
            .contains("does not serve ranges")
    );
    let faults: [fn(usize, usize) -> Vec<u8>; 5] = [
        |start, end| range(start, end, &FILE[start..end - 1]),
        |start, end| range(start, end, &FILE[start - 1..end]),
        |start, end| range(start, end - 1, &FILE[start..end - 1]),
        |start, end| range(start, end, &FILE[start - 1..end - 1]),
        |start, end| honest("", start, end)[..200].into(),
    ];
    for fault in faults {
        let server = Server::start(move |head, start, end| match start {
            0 => honest(head, start, end),
            _ => fault(start, end),
        });
        assert!(matches!(
            server.read(1),
            Err(Error::Io { .. } | Error::Corrupt { .. })
        ));
    }
}

#[test]
fn failures_have_kinds_and_repeat_no_secret() {
    for (status, code, kind, requests) in [
        (
            "403",
            "SignatureDoesNotMatch",
            ErrorKind::PermissionDenied,
            1,
        ),
        ("400", "ExpiredToken", ErrorKind::PermissionDenied, 1),
        ("404", "NoSuchBucket", ErrorKind::NotFound, 1),
        ("503", "SlowDown", ErrorKind::HostUnreachable, 2),
        ("418", "\x1b[2J", ErrorKind::Other, 1),
    ] {
        let server = Server::start(move |head, _, _| {
            reply(
                status,
                "",
                format!("<Error><Code>{code}</Code>{head}</Error>").as_bytes(),
            )
        });
        let signed = format!("{}/index?signature=dummy-signature", server.address);
        for url in ["s3://bucket/index", &signed] {
            server.heads.lock().unwrap().clear();
            let outcome = server.with_keys().open(url);
            let shown = format!("{outcome:?} {:?}", server.with_keys());
            assert!(
                !shown.contains("dummy") && !shown.contains("[2J"),
                "{shown}"
            );
            assert_eq!(io_kind(outcome), Some(kind));
            let heads = server.heads.lock().unwrap();
            assert!(
                heads.len() == 1 + requests && heads[0].contains("dummy"),
                "{heads:?}"
            );
        }
    }
}

#[test]
fn a_silent_server_meets_the_time_limit() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/index", silent.local_addr().unwrap());
    let outcome = Options::new()
        .time_limit(Duration::from_millis(100))
        .open(&url);
    assert!(
        outcome
            .unwrap_err()
            .to_string()
            .contains("no answer for 100ms")
    );
}

#[test]
fn a_bucket_is_followed_to_its_region() {
    let server = Server::start(|head, start, end| match head.contains("/eu-west-9/s3/") {
        true => honest(head, start, end),
        false => reply("301", "x-amz-bucket-region: eu-west-9\r\n", b""),
    });
    let reader = server
        .with_keys()
        .retries(0)
        .open("s3://bucket/index")
        .unwrap();
    assert_eq!(value_in(&reader, 1).unwrap(), "v");
}

#[test]
fn credentials_come_from_a_profile() {
    let server = Server::start(honest);
    let file = |name: &str, text: &str| {
        let path = server.disk.path().join(name);
        std::fs::write(&path, text).unwrap();
        path.display().to_string()
    };
    let config = "[profile plain]\nregion = eu-west-9\ns3 =\n  region = nested\n\
                  [profile helped]\ncredential_process = echo '{\"AccessKeyId\": \"dummy-b\", \
                  \"SecretAccessKey\": \"x\", \"SessionToken\": \"dummy-token\"}'\n\
                  [profile broken]\ncredential_process = echo dummy; false\n[profile bare]\n";
    let credentials =
        "# keys\r\n[plain]\r\nAWS_ACCESS_KEY_ID=dummy-a\r\naws_secret_access_key = x\r\n";
    let options = (server
        .options()
        .setting("aws_config_file", file("config", config)))
    .setting(
        "aws_shared_credentials_file",
        file("credentials", credentials),
    );
    let open =
        |profile| (options.clone().setting("aws_profile", profile)).open("s3://bucket/index");
    let head = |profile| {
        open(profile)
            .map(|_| server.heads.lock().unwrap().pop().unwrap())
            .unwrap()
    };
    assert!(
        ["dummy-a/", "/eu-west-9/"]
            .iter()
            .all(|it| head("plain").contains(it))
    );
    assert!(
        ["dummy-b/", "dummy-token"]
            .iter()
            .all(|it| head("helped").contains(it))
    );
    assert!(!head("bare").contains("authorization"));
    for (profile, cause) in [
        ("broken", "credential_process"),
        ("absent", "no AWS profile"),
    ] {
        let message = open(profile).unwrap_err().to_string();
        assert!(
            message.contains(cause) && !message.contains("dummy"),
            "{message}"
        );
    }
}

#[test]
fn a_bad_url_is_refused_and_not_repeated() {
    for url in [
        "s3://id:hunter2@bucket/a",
        "s3://id:hunter2/x@bucket/a",
        "https://ada:hunter2@host/a",
        "https://ada:hunter2/x@host/a",
        "s3://bucket/a?secret_key=hunter2",
        "s3://bucket/../hunter2",
        "ftp://host/hunter2",
        "hunter2",
    ] {
        let error = Options::new().open(url).unwrap_err();
        assert!(
            matches!(error, Error::InvalidInput { .. }) && !error.to_string().contains("hunter2")
        );
    }
}

#[test]
fn settings_are_trimmed_or_refused() {
    let server = Server::start(honest);
    let open = |name, value| {
        server
            .with_keys()
            .setting(name, value)
            .open("s3://bucket/index")
    };
    assert!(open("aws_session_token", "dummy-token\n").is_ok());
    for (name, value) in [
        ("aws_session_token", "dummy\ntoken"),
        ("aws_region", "eu west"),
        ("aws_endpoint_url", "127.0.0.1:port"),
        ("aws_endpoint_url", "http://"),
        ("aws_no_such_setting", ""),
    ] {
        assert!(
            matches!(open(name, value), Err(Error::InvalidInput { .. })),
            "{value}"
        );
    }
}

#[test]
fn the_machine_s_credentials_come_through_a_busy_service_that_gives_no_token() {
    const KEYS: &str = r#"{"AccessKeyId": "dummy-m", "SecretAccessKey": "x", "Token": "y",
        "Expiration": "2999-01-01T00:00:00Z"}"#;
    let was_asked = AtomicBool::new(false);
    let metadata = Server::start(move |head, _, _| match head.split(' ').nth(1) {
        Some("/latest/api/token") => reply("403", "", b""),
        _ if !was_asked.swap(true, SeqCst) => reply("429", "", b""),
        Some(path) if path.ends_with('/') => reply("200", "", b"role"),
        _ => reply("200", "", KEYS.as_bytes()),
    });
    let server = Server::start(honest);
    let options = (server
        .options()
        .setting("aws_metadata_endpoint", &metadata.address))
    .setting("aws_ec2_metadata_disabled", "false")
    .setting("aws_profile", "default");
    options.open("s3://bucket/index").unwrap();
    assert!(server.heads.lock().unwrap()[0].contains("dummy-m/"));
}
