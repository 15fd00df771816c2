//! The real client, against web servers that are odd or misbehave.

use std::io::ErrorKind;
use std::net::TcpListener;
use std::ops::Range;
use std::sync::LazyLock;
use std::time::Duration;

use hidx::remote::Options;
use hidx::{BuildOptions, Error};
use tempfile::TempDir;

use crate::server::{Request, Server, part, reply};
use crate::{fill, io_kind, value_in};

/// Large enough that one key is read by range.
static FILE: LazyLock<Vec<u8>> = LazyLock::new(|| file(100_000, "v"));

fn file(count: usize, value: &str) -> Vec<u8> {
    let dir = tempfile::tempdir().unwrap();
    fill(&BuildOptions::new(), dir.path().join("index"), count, value).unwrap();
    std::fs::read(dir.path().join("index")).unwrap()
}

/// A server of a single file.
struct Site {
    server: Server,
    disk: TempDir,
}

impl Site {
    fn start(answer: impl Fn(&Request) -> Vec<u8> + Send + Sync + 'static) -> Self {
        let server = Server::start(move |request| match request.has("manifest") {
            true => reply(404, "", ""),
            false => answer(request),
        });
        let disk = tempfile::tempdir().unwrap();
        Self { server, disk }
    }

    fn options(&self) -> Options {
        let nothing = self.disk.path().join("nothing").display().to_string();
        (Options::new().cache(self.disk.path()).retries(1))
            .setting("aws_endpoint_url", &self.server.address)
            .setting("aws_ec2_metadata_disabled", "true")
            .setting("aws_profile", "default")
            .setting("aws_config_file", &nothing)
            .setting("aws_shared_credentials_file", &nothing)
            .setting("aws_access_key_id", "dummy-id")
            .setting("aws_secret_access_key", "dummy-secret")
            .setting("google_base_url", &self.server.address)
            .setting("google_bearer_token", "dummy-token")
            .setting("azure_storage_endpoint", &self.server.address)
            .setting("azure_storage_account_name", "account")
            .setting("azure_storage_token", "dummy-token")
    }

    fn url(&self, target: &str) -> String {
        format!("{}{target}", self.server.address)
    }

    fn read(&self, url: &str, count: usize) -> hidx::Result<String> {
        value_in(&self.options().open(url)?, count)
    }
}

fn honest(request: &Request) -> Vec<u8> {
    part(&FILE, request.range(FILE.len()), "")
}

fn chunked(status: u16, headers: &str, body: &[u8]) -> Vec<u8> {
    let head = format!(
        "HTTP/1.1 {status} X\r\nconnection: close\r\ntransfer-encoding: chunked\r\n{headers}\r\n"
    );
    let chunks = body.chunks(1000).chain([&[][..]]);
    let chunks =
        chunks.flat_map(|it| [format!("{:x}\r\n", it.len()).as_bytes(), it, b"\r\n"].concat());
    head.bytes().chain(chunks).collect()
}

#[test]
fn it_reads_within_tokio() {
    let site = Site::start(honest);
    let mut builder = tokio::runtime::Builder::new_current_thread();
    for runtime in [builder.build(), tokio::runtime::Runtime::new()] {
        for count in [1, 1000] {
            let read = async { site.read(&site.url("/index"), count) };
            assert_eq!(runtime.as_ref().unwrap().block_on(read).unwrap(), "v");
        }
    }
}

#[test]
fn a_url_is_sent_as_it_was_given() {
    for target in [
        "/my%20files/a%3Db%2Fc+d%25.hidx?sig=a%2Fb%3D%20+&to=ada@example.org&x=/?:;",
        "//a//@b:c/k%C3%B6ln/%ff",
        "/files/",
        "/download?id=7",
        "/?id=7",
        "/",
        "/index?",
    ] {
        let site = Site::start(move |request| match request.target == target {
            true => honest(request),
            false => reply(404, "", ""),
        });
        for fragment in ["", "#part?x@y"] {
            assert_eq!(
                site.read(&(site.url(target) + fragment), 1).unwrap(),
                "v",
                "{target}"
            );
        }
    }
    let site = Site::start(honest);
    for (given, sent) in [("?id=7", "/?id=7"), ("/köln 1", "/k%C3%B6ln%201")] {
        site.read(&site.url(given), 1).unwrap();
        assert_eq!(site.server.requests().pop().unwrap().target, sent);
    }
}

#[test]
fn the_files_of_a_sharded_index_get_its_query() {
    let site = Site::start(honest);
    let root = site.disk.path().join("index");
    fill(&BuildOptions::new().shards(2), &root, 10, "v").unwrap();
    for directory in ["/a%20b/", "/"] {
        let root = root.clone();
        let server = Server::start(move |request| {
            let name = request
                .target
                .strip_prefix(directory)
                .and_then(|it| it.strip_suffix("?sig=%2F"));
            match name
                .filter(|it| !it.contains('/'))
                .and_then(|it| std::fs::read(root.join(it)).ok())
            {
                Some(file) => part(&file, request.range(file.len()), ""),
                None => reply(404, "", ""),
            }
        });
        for path in [
            directory,
            directory.trim_end_matches('/'),
            &format!("{directory}manifest"),
        ] {
            assert_eq!(
                site.read(&format!("{}{path}?sig=%2F", server.address), 10)
                    .unwrap(),
                "v"
            );
        }
    }
}

#[test]
fn files_that_differ_only_in_their_query_are_kept_apart() {
    let files = ["7", "8"].map(|it| file(10, it));
    let site = Site::start(move |request| {
        let file = &files[usize::from(request.has("id=8"))];
        part(file, request.range(file.len()), "")
    });
    for id in ["7", "8"] {
        let reader = site
            .options()
            .preload(true)
            .open(&site.url(&format!("/download?id={id}")));
        assert_eq!(value_in(&reader.unwrap(), 10).unwrap(), id);
    }
}

#[test]
fn any_reply_that_http_allows_is_read() {
    const ODD: &str = "content-disposition: attachment; filename=köln.hidx\r\netag: ö\r\n\
        last-modified: 2024-01-01T00:00:00Z\r\nx-amz-meta-a: ö\r\nx-goog-meta-a: ö\r\nx-ms-meta-a: ö\r\n";
    fn without_size(range: Range<usize>) -> Vec<u8> {
        let header = format!(
            "Content-Range: Bytes {}-{}/*\r\n",
            range.start,
            range.end - 1
        );
        chunked(
            if range.is_empty() { 416 } else { 206 },
            &header,
            &FILE[range],
        )
    }
    type Answer = fn(&Request, Range<usize>) -> Vec<u8>;
    let answers: [Answer; 7] = [
        |_, range| part(&FILE, range, ODD),
        |_, range| without_size(range),
        |_, range| without_size(range.start..range.end.min(range.start + 50_000)),
        |_, range| {
            part(
                &FILE,
                range.start / 999 * 999..FILE.len().min(range.end + 999),
                "",
            )
        },
        |_, _| reply(200, "", &*FILE),
        |_, _| chunked(200, "", &FILE),
        |request, _| match request.has("/moved") {
            true => honest(request),
            false => reply(302, "location: /moved?sig=%2F\r\n", ""),
        },
    ];
    for (n, answer) in answers.into_iter().enumerate() {
        let site = Site::start(move |request| answer(request, request.range(FILE.len())));
        for url in [
            &site.url("/index"),
            "s3://b/index",
            "gs://b/index",
            "az://b/index",
        ] {
            assert_eq!(site.read(url, 1).unwrap(), "v", "{n} {url}");
            site.options().verify(url).unwrap();
        }
        assert!(
            site.server
                .requests()
                .iter()
                .all(|it| it.has("accept-encoding: identity"))
        );
    }
}

#[test]
fn a_server_that_gets_ranges_wrong_gives_an_error() {
    let large = file(1000, &"v".repeat(10_000));
    let ignores = Site::start(move |_| reply(200, "", &large));
    let message = ignores
        .read(&ignores.url("/index"), 1)
        .unwrap_err()
        .to_string();
    assert!(message.contains("does not serve ranges"), "{message}");

    fn claim(range: String, body: &[u8]) -> Vec<u8> {
        reply(206, &format!("content-range: bytes {range}/*\r\n"), body)
    }
    let faults: [fn(usize, usize) -> Vec<u8>; 9] = [
        |start, end| claim(format!("{start}-{}", end - 1), &FILE[start..end - 1]),
        |start, end| claim(format!("{start}-{}", end - 1), &FILE[start - 1..end]),
        |start, end| claim(format!("{start}-{}", end - 1), &FILE[start - 1..end - 1]),
        |start, end| claim(format!("{start}-{}", u64::MAX), &FILE[start..end]),
        |start, end| claim(format!("{end}-{start}"), &FILE[start..end]),
        |start, end| part(&FILE, start + 1..end, ""),
        |start, _| part(&FILE, start - 1..start, ""),
        |start, end| reply(206, "", &FILE[start..end]),
        |start, end| part(&FILE, start..end, "").split_last().unwrap().1.into(),
    ];
    for fault in faults {
        let site = Site::start(move |request| match request.range(FILE.len()) {
            range if range.start == 0 => honest(request),
            range => fault(range.start, range.end),
        });
        let outcome = site.read(&site.url("/index"), 1);
        assert!(matches!(
            outcome,
            Err(Error::Io { .. } | Error::Corrupt { .. })
        ));
    }
}

#[test]
fn failures_have_kinds_and_repeat_no_secret() {
    for (status, code, kind, tries) in [
        (403, "SignatureDoesNotMatch", ErrorKind::PermissionDenied, 1),
        (400, "ExpiredToken", ErrorKind::PermissionDenied, 1),
        (404, "NoSuchBucket", ErrorKind::NotFound, 1),
        (503, "SlowDown", ErrorKind::HostUnreachable, 2),
        (418, "\x1b[2J", ErrorKind::Other, 1),
    ] {
        let site = Site::start(move |it| {
            reply(
                status,
                "",
                format!("<Error><Code>{code}</Code>{it:?}</Error>"),
            )
        });
        for url in ["s3://bucket/index", &site.url("/index?signature=dummy")] {
            let outcome = site.options().open(url);
            let shown = format!("{outcome:?} {:?}", site.options());
            assert!(
                !shown.contains("dummy") && !shown.contains("[2J"),
                "{shown}"
            );
            assert_eq!(io_kind(outcome), Some(kind));
            let mut requests = site.server.requests();
            requests.retain(|it| !it.has("manifest"));
            assert!(
                requests.len() == tries && requests[0].has("dummy"),
                "{requests:?}"
            );
        }
    }
    let circle = Site::start(|it| reply(302, &format!("location: {}\r\n", it.target), ""));
    let error = circle
        .read(&circle.url("/index?signature=dummy"), 1)
        .unwrap_err();
    assert!(!format!("{error:?}").contains("dummy"));
}

#[test]
fn a_web_server_is_only_read() {
    let site = Site::start(|_| reply(200, "", "<html>A list of files</html>"));
    let error = site
        .options()
        .upload(&site.url("/index"), &BuildOptions::new())
        .err();
    assert!(error.unwrap().to_string().contains("can only be read"));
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
    let site = Site::start(|request| match request.has("/eu-west-9/s3/") {
        true => honest(request),
        false => reply(301, "x-amz-bucket-region: eu-west-9\r\n", ""),
    });
    let reader = site.options().retries(0).open("s3://bucket/index").unwrap();
    assert_eq!(value_in(&reader, 1).unwrap(), "v");
}

#[test]
fn a_bad_url_is_refused_and_not_repeated() {
    let site = Site::start(honest);
    for url in [
        "s3://id:hunter2@bucket/a",
        "s3://id:hunter2/x@bucket/a",
        "s3://id:hunter2?x@bucket/a",
        "abfss://id:hunter2@account/a",
        "https://ada:hunter2@127.0.0.1:1/a",
        "https://ada:hunter2/x@127.0.0.1:1/a",
        "https://hunter2@127.0.0.1:1/a",
        "https:///hunter2",
        "s3:///hunter2",
        "s3://bucket/a?secret_key=hunter2",
        "gs://bucket/a?region=hunter2",
        "s3://bucket/../hunter2",
        "s3://bucket/\nhunter2",
        "ftp://host/hunter2",
    ] {
        let error = site.options().open(url).unwrap_err();
        assert!(
            matches!(error, Error::InvalidInput { .. }) && !error.to_string().contains("hunter2"),
            "{url}"
        );
    }
}

#[test]
fn settings_are_trimmed_or_refused() {
    let site = Site::start(honest);
    let open = |name, value| {
        site.options()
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
        ("aws_role_arn", "only a variable"),
    ] {
        assert!(
            matches!(open(name, value), Err(Error::InvalidInput { .. })),
            "{value}"
        );
    }
}
