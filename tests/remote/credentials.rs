//! Amazon's variables and profiles mean what they mean to its own tool.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::bucket::{Bucket, Kind, element};
use crate::server::{Request, Server, refusal, reply};
use crate::tool::Tool;

const GET: &str = "get s3://shop/users k";
const KEYS: &str = "aws_access_key_id = dummy-plain\naws_secret_access_key = x\n";
pub const LATER: &str = "2999-01-01T00:00:00Z";

/// A bucket with an index, and a tool without credentials.
pub fn setting() -> (Bucket, Tool) {
    let bucket = Bucket::new(Kind::S3);
    bucket.owner().put("build s3://shop/users", "v").unwrap();
    let tool = bucket.stranger();
    (bucket, tool)
}

/// The last request of a lookup.
#[track_caller]
fn lookup(bucket: &Bucket, tool: &Tool) -> Request {
    bucket.server.requests();
    assert_eq!(tool.run(GET).unwrap(), "v");
    bucket.server.requests().pop().unwrap()
}

pub fn json(id: &str, end: &str) -> String {
    format!(
        r#"{{"Version": 1, "AccessKeyId": "{id}", "SecretAccessKey": "x", "Token": "dummy-token",
        "SessionToken": "dummy-token", "Expiration": "{end}"}}"#
    )
}

/// A default profile with a program, which counts its runs in the file `runs`.
pub fn with_process(tool: &Tool, end: &str) {
    tool.write(
        "keys",
        &json("dummy-process", end).replace("\"Token\"", "\"Other\""),
    );
    tool.write(
        ".aws/config",
        "[default]\ncredential_process = echo >> runs && cat keys\n",
    );
}

#[test]
fn keys_and_regions_come_from_the_chosen_profile() {
    let (bucket, mut tool) = setting();
    assert!(!lookup(&bucket, &tool).has("Credential"));
    tool.write(
        ".aws/config",
        "[profile work]\nregion = eu-west-9\ns3 =\n  region = nested\n",
    );
    tool.write(".aws/credentials", &format!("# keys\r\n[work]\r\n{KEYS}"));
    for name in ["AWS_DEFAULT_PROFILE", "AWS_PROFILE"] {
        let request = lookup(&bucket, tool.set(name, "work"));
        assert!(request.has("dummy-plain/") && request.has("/eu-west-9/"));
    }
    let loose = "[work]\n  aws_access_key_id: dummy-loose\n # x\n  aws_secret_access_key = a:b\n";
    tool.write(".aws/credentials", loose);
    assert!(lookup(&bucket, &tool).has("dummy-loose/"));
    tool.write(".aws/credentials", "[work]\nlogin_session = x\n");
    tool.assert_fails(GET, "export-credentials");
    tool.set("AWS_ACCESS_KEY_ID", "dummy-own")
        .set("AWS_SECRET_ACCESS_KEY", "x");
    let request = lookup(&bucket, tool.set("AWS_DEFAULT_REGION", "eu-west-8"));
    assert!(request.has("dummy-own/") && request.has("/eu-west-8/"));
    tool.set("AWS_PROFILE", "absent")
        .assert_fails(GET, "no AWS profile");
    tool.write(".aws/credentials", "[work]\ndummy-secret\n");
    tool.assert_fails(GET, "line 2");
}

#[test]
fn the_most_specific_endpoint_wins() {
    let (bucket, mut tool) = setting();
    let (right, wrong) = (&bucket.server.address, tool.outside.address.clone());
    let config = |tool: &Tool, general: &str, own: &str| {
        let services =
            format!("services = local\n[services local]\ns3 =\n  endpoint_url = {own}\n");
        tool.write(
            ".aws/config",
            &format!("[default]\n{KEYS}endpoint_url = {general}\n{services}"),
        );
    };
    config(&tool, &wrong, right);
    lookup(&bucket, tool.set("AWS_ENDPOINT_URL", ""));
    config(&tool, &wrong, &wrong);
    lookup(&bucket, tool.set("AWS_ENDPOINT_URL", right));
    lookup(
        &bucket,
        tool.set("AWS_ENDPOINT_URL", &wrong)
            .set("AWS_ENDPOINT_URL_S3", right),
    );
    tool.set("AWS_ENDPOINT_URL_S3", &wrong)
        .set("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS", "true");
    let options = right.replace("http://", "scheme=http&endpoint_override=");
    tool.run(&format!("get s3://shop/users?{options} k"))
        .unwrap();
    tool.write(
        ".aws/config",
        &format!("[default]\n{KEYS}endpoint_url = {right}\n"),
    );
    for name in [
        "AWS_ENDPOINT_URL",
        "AWS_ENDPOINT_URL_S3",
        "AWS_IGNORE_CONFIGURED_ENDPOINT_URLS",
    ] {
        tool.set(name, "");
    }
    lookup(&bucket, &tool);
    // An address can have no bucket before it.
    let style = "s3 =\n  addressing_style = virtual\n";
    tool.write(
        ".aws/config",
        &format!("[default]\n{KEYS}endpoint_url = {right}\n{style}"),
    );
    lookup(&bucket, &tool);
    assert!(tool.outside.requests().is_empty());
}

#[test]
fn amazon_s_host_follows_from_the_profile() {
    for (lines, host) in [
        ("", "s3.us-east-1.amazonaws.com"),
        ("region = cn-north-1", "s3.cn-north-1.amazonaws.com.cn"),
        (
            "use_dualstack_endpoint = true",
            "s3.dualstack.us-east-1.amazonaws.com",
        ),
        (
            "use_fips_endpoint = true",
            "shop.s3-fips.us-east-1.amazonaws.com",
        ),
        (
            "endpoint_url = https://a.invalid\ns3 =\n  addressing_style = virtual",
            "shop.a.invalid",
        ),
        (
            "endpoint_url = https://a.invalid\nignore_configured_endpoint_urls = true",
            "s3.us-east-1.amazonaws.com",
        ),
    ] {
        // The test's proxy is asked for the host, and refuses.
        let mut tool = Tool::new();
        tool.write(".aws/config", &format!("[default]\n{KEYS}{lines}\n"));
        tool.set("HIDX_STORE_RETRIES", "0")
            .assert_fails(GET, "unreachable");
        assert_eq!(tool.outside.requests()[0].target, format!("{host}:443"));
    }
}

#[test]
fn a_role_is_taken_with_keys_or_a_web_identity() {
    let (bucket, mut tool) = setting();
    let sts = Server::streaming(|request, body, _| {
        let body = String::from_utf8(body).unwrap();
        let (action, id) = match (
            body.contains("WebIdentityToken=dummy"),
            request.has("dummy-plain/"),
        ) {
            (true, _) => ("AssumeRoleWithWebIdentity", "dummy-web"),
            (_, true) => ("AssumeRole", "dummy-role"),
            _ => return reply(403, "", format!("<Code>AccessDenied</Code>{request:?}")),
        };
        let keys = [
            ("AccessKeyId", id),
            ("SecretAccessKey", "x"),
            ("SessionToken", "y"),
            ("Expiration", LATER),
        ];
        let keys = element("Credentials", keys.map(|it| element(it.0, it.1)).concat());
        reply(
            200,
            "",
            element(
                &format!("{action}Response"),
                element(&format!("{action}Result"), keys),
            ),
        )
    });
    let role = "arn:aws:iam::123456789012:role/reader";
    let config =
        format!("[default]\n{KEYS}[profile role]\nrole_arn = {role}\nsource_profile = default\n");
    let token = tool.write("token", "dummy-identity");
    tool.write(".aws/config", &config);
    tool.set("AWS_ENDPOINT_URL_STS", &sts.address)
        .set("AWS_ROLE_ARN", role);
    assert!(lookup(&bucket, tool.set("AWS_WEB_IDENTITY_TOKEN_FILE", &token)).has("dummy-web/"));
    assert!(lookup(&bucket, tool.set("AWS_PROFILE", "role")).has("dummy-role/"));
    tool.write(".aws/config", &config.replace("plain", "other"));
    tool.assert_fails(GET, "403, AccessDenied");
}

#[test]
fn a_sign_in_of_amazon_s_tool_is_used() {
    let (bucket, mut tool) = setting();
    let portal = Server::start(|request| match request.has("dummy-session") {
        true => reply(
            200,
            "",
            r#"{"roleCredentials": {"accessKeyId": "dummy-sso", "secretAccessKey": "x",
            "sessionToken": "y", "expiration": 32472144000000}}"#,
        ),
        false => refusal(401, ""),
    });
    tool.write(
        ".aws/config",
        "[default]\nsso_session = work\nsso_account_id = 1\nsso_role_name = reader\n\
         [sso-session work]\nsso_region = eu-west-9\nsso_start_url = https://a.invalid\n",
    );
    tool.set("AWS_ENDPOINT_URL_SSO", &portal.address)
        .assert_fails(GET, "sign-in");
    // It is named by the SHA-1 of `work`.
    let cache = ".aws/sso/cache/e274eeff768c6396088ec6eb091f4bf4d47ab1e0.json";
    tool.write(
        cache,
        &format!(r#"{{"accessToken": "dummy-session", "expiresAt": "{LATER}"}}"#),
    );
    assert!(lookup(&bucket, &tool).has("dummy-sso/"));
}

#[test]
fn a_program_gives_keys_and_is_never_quoted() {
    let (bucket, tool) = setting();
    with_process(&tool, LATER);
    let request = lookup(&bucket, &tool);
    assert!(request.has("dummy-process/") && request.has("dummy-token"));
    for line in [
        "echo dummy && echo dummy >&2 && false",
        r#"echo '["dummy"]'"#,
    ] {
        tool.write(
            ".aws/config",
            &format!("[default]\ncredential_process = {line}\n"),
        );
        tool.assert_fails(GET, "credential_process");
    }
    with_process(&tool, LATER);
    tool.write("keys", &json("dummy\\nid", LATER));
    tool.assert_fails(GET, "not valid");
}

#[test]
fn a_container_is_asked_with_its_token_and_the_machine_is_not() {
    let (bucket, mut tool) = setting();
    let agent = Server::start(|request| match request.header("authorization") {
        Some("dummy-pass") => reply(200, "", json("dummy-container", LATER)),
        _ => refusal(401, ""),
    });
    tool.set(
        "AWS_CONTAINER_CREDENTIALS_FULL_URI",
        &format!("{}/keys", agent.address),
    );
    tool.assert_fails(GET, "the container gave no credentials");
    assert!(
        lookup(
            &bucket,
            tool.set("AWS_CONTAINER_AUTHORIZATION_TOKEN", "dummy-pass")
        )
        .has("dummy-container/")
    );
    let file = tool.write("token", "dummy\npass");
    tool.set("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", &file)
        .assert_fails(GET, "a token failed");
    tool.write("token", "dummy-pass");
    assert!(lookup(&bucket, &tool).has("dummy-container/"));
    assert!(tool.outside.requests().is_empty());
}

#[test]
fn the_machine_is_asked_last_unless_that_is_disabled() {
    let (bucket, mut tool) = setting();
    let was_asked = std::sync::Once::new();
    let machine = Server::start(move |request| {
        let mut answer = match &request.target[..] {
            "/latest/api/token" => return reply(405, "", ""),
            path if path.ends_with('/') => reply(200, "", "role"),
            _ => reply(200, "", json("dummy-machine", LATER)),
        };
        was_asked.call_once(|| answer = reply(429, "", ""));
        answer
    });
    tool.set(
        "AWS_EC2_METADATA_SERVICE_ENDPOINT",
        &format!("{}/", machine.address),
    );
    assert!(lookup(&bucket, &tool).has("dummy-machine/"));
    machine.requests();
    assert!(!lookup(&bucket, tool.set("AWS_EC2_METADATA_DISABLED", "true")).has("Credential"));
    let message = tool.put("build s3://shop/other", "v").unwrap_err();
    assert!(message.contains("no credentials were found") && machine.requests().is_empty());
}

#[test]
fn plain_http_needs_no_certificates() {
    let (bucket, mut tool) = setting();
    let nothing = tool.write("none/nothing", "");
    tool.set("SSL_CERT_FILE", &nothing)
        .set("SSL_CERT_DIR", "none");
    lookup(&bucket, &tool);
    assert_eq!(
        tool.run(&format!("get {}/shop/users k", bucket.server.address))
            .unwrap(),
        "v"
    );
}

#[test]
fn a_bundle_of_certificates_is_trusted() {
    let mut tool = Tool::new();
    let make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out bundle \
                -subj /CN=test -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    assert!(
        tool.command("openssl", make)
            .output()
            .expect("openssl is needed")
            .status
            .success()
    );
    tool.write("shop/other", "");
    tool.put("build --shards 1 shop/users", "v").unwrap();
    let mut serve = tool.command(
        "openssl",
        "s_server -WWW -accept 127.0.0.1:0 -key key -cert bundle",
    );
    let mut server = serve
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(server.stdout.take().unwrap())
        .lines()
        .map_while(Result::ok);
    let address = lines.find_map(|it| Some(format!("https://{}", it.strip_prefix("ACCEPT ")?)));

    tool.set("AWS_ENDPOINT_URL", &address.unwrap())
        .set("HIDX_STORE_RETRIES", "0");
    let without = tool.run(GET);
    tool.write(".aws/config", "[default]\nca_bundle = bundle\n");
    let by_profile = tool.run(GET);
    let empty = tool.set("AWS_CA_BUNDLE", "key").run(GET);
    tool.write(".aws/config", "");
    let by_variable = tool.set("AWS_CA_BUNDLE", "bundle").run(GET);
    server.kill().and_then(|()| server.wait()).unwrap();
    assert!(without.unwrap_err().contains("certificate"));
    assert!(empty.unwrap_err().contains("CA bundle"));
    assert_eq!([by_profile.unwrap(), by_variable.unwrap()], ["v", "v"]);
}
