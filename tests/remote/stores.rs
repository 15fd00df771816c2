//! The tool's own client, against each store.

use std::collections::BTreeSet;
use std::process::Stdio;
use std::sync::mpsc;

use crate::bucket::{Bucket, Kind, element};
use crate::server::{Request, Server, refusal, reply};

fn buckets() -> [Bucket; 3] {
    [Kind::Google, Kind::S3, Kind::Azure].map(Bucket::new)
}

fn is_conditional(request: &Request) -> bool {
    request.target.ends_with("manifest") && request.has("-match: ")
}

/// Too much for one request.
fn large_value() -> String {
    let mut random = fastrand::Rng::with_seed(1);
    String::from_iter((0..9 << 20).map(|_| random.alphabetic()))
}

#[test]
fn an_index_is_built_read_updated_and_cleaned_up() {
    for bucket in buckets() {
        let (tool, url) = (bucket.owner(), bucket.url());
        let get = || tool.run(&format!("get {url} k")).unwrap();
        let generations = || tool.run(&format!("history {url}")).unwrap().lines().count();
        tool.assert_fails(&format!("get {url} k"), "no index");
        tool.assert_fails(
            &format!("get {} k", url.replace("shop", "none")),
            "no such bucket",
        );
        tool.put(&format!("build --shards 3 {url}"), "1").unwrap();
        let count = bucket.state().objects.len();
        let lines = generations();
        assert_eq!(get(), "1");
        tool.put(&format!("update {url}"), "2").unwrap();
        assert_eq!((&get()[..], generations()), ("2", lines + 1));
        assert!(bucket.server.requests().iter().any(is_conditional));

        tool.put(&format!("build --shards 3 {url}"), "3").unwrap();
        tool.run(&format!("compact {url} --keep 0 --keep-for 0s"))
            .unwrap();
        assert_eq!((&get()[..], generations()), ("3", lines));
        tool.run(&format!("verify {url}")).unwrap();
        let left = Vec::from_iter(bucket.state().objects.keys().cloned());
        assert_eq!(left.len(), count, "{left:?}");
        assert!(tool.outside.requests().is_empty());
    }
}

#[test]
fn no_cache_serves_a_public_index_that_was_replaced() {
    for bucket in buckets() {
        let (owner, stranger) = (bucket.owner(), bucket.stranger());
        for (name, how) in [
            ("a", "--shards 2"),
            ("b", "--no-compress"),
            ("c", "--force"),
        ] {
            let url = format!("{}/{name}", bucket.url());
            for value in ["old", "new"] {
                owner.put(&format!("build {how} {url}"), value).unwrap();
                assert_eq!(stranger.run(&format!("get {url} k")).unwrap(), value);
            }
        }
        let objects = &bucket.state().objects;
        assert!(
            objects.values().any(|it| it.cache_control.is_none()),
            "shards may be kept"
        );
    }
}

#[test]
fn a_file_that_goes_in_parts_is_not_cached_either() {
    let value = large_value();
    for bucket in buckets() {
        let (tool, url) = (bucket.owner(), bucket.url());
        tool.put(&format!("build --force --no-compress {url}"), &value)
            .unwrap();
        let requests = bucket.server.requests();
        assert!(
            requests
                .iter()
                .any(|it| it.has("uploadId") || it.has("blocklist"))
        );
        assert!(tool.run(&format!("get {url} k")).unwrap() == value);
        assert_eq!(
            bucket.state().objects["users"].cache_control.as_deref(),
            Some("no-cache")
        );
    }
}

#[test]
fn white_space_at_the_end_of_an_upload_is_progress() {
    let value = large_value();
    let trial = |kind| {
        let bucket = Bucket::new(kind);
        bucket.state().spaces = 40;
        let (mut tool, url) = (bucket.owner(), bucket.url());
        tool.set("HIDX_STORE_TIMEOUT", "3")
            .set("AWS_UNSIGNED_PAYLOAD", "true");
        tool.put(&format!("build --force --no-compress {url}"), &value)
            .unwrap();
        let is_abort = |it: &Request| it.method == "DELETE" && it.has("uploadId");
        assert!(!bucket.server.requests().iter().any(is_abort));
    };
    std::thread::scope(|scope| {
        scope.spawn(|| trial(Kind::S3));
        trial(Kind::Google);
    });
}

#[test]
fn each_page_of_a_listing_is_retried_by_itself() {
    for bucket in buckets() {
        let (tool, url) = (bucket.owner(), bucket.url());
        tool.put(&format!("build --shards 8 {url}"), "1").unwrap();
        let (history, mut failed) = (
            tool.run(&format!("history {url}")).unwrap(),
            BTreeSet::new(),
        );
        bucket.fail(move |it| {
            (it.has("prefix=") && failed.insert(it.target.clone()))
                .then(|| refusal(503, "SlowDown"))
        });
        assert_eq!(tool.run(&format!("history {url}")).unwrap(), history);

        let next = element("NextContinuationToken", "x") + &element("NextMarker", "x");
        let page = element("Page", next + &element("Blobs", ""));
        bucket.fail(move |it| it.has("prefix=").then(|| reply(200, "", &page)));
        tool.assert_fails(&format!("history {url}"), "does not end");
    }
}

#[test]
fn a_conflict_is_tried_again_and_is_no_other_writer() {
    for bucket in buckets() {
        let (tool, url) = (bucket.owner(), bucket.url());
        for command in ["build --shards 2", "update"] {
            let mut codes = vec!["ConditionalRequestConflict", "OperationAborted"];
            bucket.fail(move |it| Some(refusal(409, is_conditional(it).then(|| codes.pop())??)));
            tool.put(&format!("{command} {url}"), command).unwrap();
            assert_eq!(tool.run(&format!("get {url} k")).unwrap(), command);
        }
        for code in ["OperationAborted", "BlobImmutableDueToPolicy"] {
            bucket.fail(move |it| is_conditional(it).then(|| refusal(409, code)));
            let message = tool.put(&format!("update {url}"), "lost").unwrap_err();
            assert!(message.contains(code), "{message}");
        }
    }
}

#[test]
fn a_delete_that_fails_is_not_taken_for_done() {
    for bucket in buckets() {
        let (tool, url) = (bucket.owner(), bucket.url());
        tool.put(&format!("build --shards 2 {url}"), "1").unwrap();
        let (count, mut failed) = (bucket.state().objects.len(), BTreeSet::new());
        tool.put(&format!("build --shards 2 {url}"), "2").unwrap();
        bucket.fail(move |it| {
            // The probe of a build is deleted in passing, with no second try.
            let is_first =
                it.method == "DELETE" && !it.has("upload") && failed.insert(it.target.clone());
            is_first.then(|| refusal(500, "InternalError"))
        });
        tool.run(&format!("compact {url} --keep 0 --keep-for 0s"))
            .unwrap();
        assert_eq!(bucket.state().objects.len(), count);
    }
}

#[test]
fn a_signal_at_any_upload_leaves_no_local_file() {
    for (how, stop_at) in [
        ("--force", "users"),
        ("--shards 2", "shard-"),
        ("--shards 2", "manifest"),
    ] {
        let (bucket, scratch) = (Bucket::new(Kind::S3), tempfile::tempdir().unwrap());
        let (mut tool, build) = (bucket.owner(), format!("build {how} {}", bucket.url()));
        tool.set("TMPDIR", scratch.path().to_str().unwrap());
        tool.put(&build, "1").unwrap();
        let ((tell, told), (_release, held)) = (mpsc::channel(), mpsc::channel::<()>());
        bucket.fail(move |it| {
            if it.method == "PUT" && it.target.contains(stop_at) && !it.has("upload") {
                let _ = tell.send(()).map(|()| held.recv());
            }
            None
        });
        let mut child = tool.command(env!("CARGO_BIN_EXE_hidx"), &format!("{build} input.tsv"));
        let mut child = child.stderr(Stdio::null()).spawn().unwrap();
        told.recv().unwrap();
        let files = || scratch.path().read_dir().unwrap().count();
        assert!(files() > 0);
        let mut kill = tool.command("sh", "-c");
        kill.arg(format!("kill {}", child.id())).status().unwrap();
        assert!(!child.wait().unwrap().success());
        assert_eq!(files(), 0, "{stop_at}");
    }
}

#[test]
fn google_s_variables_name_an_emulator_which_gets_no_credentials() {
    for (name, scheme) in [
        ("STORAGE_EMULATOR_HOST", ""),
        ("CLOUD_STORAGE_EMULATOR_ENDPOINT", "http://"),
    ] {
        let bucket = Bucket::new(Kind::Google);
        let mut tool = bucket.owner();
        let server = bucket.server.address.replace("http://", scheme);
        tool.set("GOOGLE_BASE_URL", "")
            .set(name, &format!("{server}/"));
        tool.put("build gs://shop/users", "1").unwrap();
        assert_eq!(tool.run("get gs://shop/users k").unwrap(), "1");
        assert!(!bucket.server.requests().iter().any(|it| it.has("dummy")));
        assert!(tool.outside.requests().is_empty());
    }
}

#[test]
fn google_s_credentials_are_used_refused_or_done_without() {
    let (bucket, get) = (Bucket::new(Kind::Google), "get gs://shop/users k");
    bucket.owner().put("build gs://shop/users", "1").unwrap();
    let mut tool = bucket.stranger();
    tool.set("GOOGLE_MAPS_TOKEN", "dummy")
        .set("GOOGLE_SERVICE_ACCOUNT_EMAIL", "dummy");
    tool.set("GOOGLE_SKIP_SIGNATURE", "false");
    assert_eq!(tool.run(get).unwrap(), "1");
    tool.assert_fails(
        "get gs://shop/users?retry_limit_seconds=9 k",
        "the only options",
    );

    let own = ".config/gcloud/application_default_credentials.json";
    for text in [r#"{"type": "external_account"}"#, r#""dummy""#] {
        tool.write(own, text);
        tool.assert_fails(get, "service_account or authorized_user");
    }
    assert_eq!(
        tool.set("GOOGLE_BEARER_TOKEN", "dummy").run(get).unwrap(),
        "1"
    );
}

#[test]
fn azure_deletes_with_a_managed_identity() {
    let bucket = Bucket::new(Kind::Azure);
    // It is about to expire, so that one is fetched within each request.
    let end = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 200;
    let token = format!(r#"{{"access_token": "dummy-token", "expires_on": "{end}"}}"#);
    let identity = Server::start(move |_| reply(200, "", &token));
    let mut tool = bucket.stranger();
    tool.set("AZURE_SKIP_SIGNATURE", "false")
        .set("IDENTITY_ENDPOINT", &identity.address);
    tool.put("build az://shop/users", "1").unwrap();
    assert!(
        bucket
            .server
            .requests()
            .iter()
            .any(|it| it.method == "DELETE" && it.has("dummy-token"))
    );
    assert_eq!(bucket.state().objects.len(), 1);
    assert!(identity.requests().iter().all(|it| it.method == "GET"));
}
