//! Tokens and TLS.

use base64::Engine;
use prost::Message;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tonic::Code;

use crate::harness::{Folder, STILL, assert_mentions, observations};

const TOKENS: [&str; 3] = ["reader-0123456789", "pusher-0123456789", "keeper-0123456789"];

fn guarded() -> Folder {
    let folder = Folder::with(STILL, "");
    folder.write(
        "tokens",
        format!("# who may\nread {}\npush {} # the feed\r\nadmin {}", TOKENS[0], TOKENS[1], TOKENS[2]),
    );
    folder
}

#[tokio::test]
async fn every_call_and_route_needs_a_token_with_enough_rights() {
    let folder = guarded();
    let daemon = folder.serve("--token-file tokens --log trace");
    let descriptors =
        prost_types::FileDescriptorSet::decode(&tonic::include_file_descriptor_set!("descriptors")[..])
            .unwrap();
    let service = descriptors
        .file
        .iter()
        .flat_map(|file| &file.service)
        .find(|service| service.name() == "AssimilationService")
        .unwrap();
    let right = |name: &str| match name {
        "PushObservations" | "Advance" => 1,
        "ClearCache" | "RetrySystem" | "RewindSystem" | "RestartSystem" => 2,
        _ => 0,
    };
    let own = service
        .method
        .iter()
        .map(|method| (format!("/varcast.v1.AssimilationService/{}", method.name()), right(method.name())));
    let others = [
        "health.v1.Health/Check",
        "health.v1.Health/Watch",
        "reflection.v1.ServerReflection/ServerReflectionInfo",
        "reflection.v1alpha.ServerReflection/ServerReflectionInfo",
    ];
    let (mut client, basic) = (tonic::client::Grpc::new(daemon.channel().await), |token: &str| {
        format!("Basic {}", base64::prelude::BASE64_STANDARD.encode(format!("me:{token}")))
    });
    for (path, needed) in own.chain(others.map(|path| (format!("/grpc.{path}"), 0))) {
        let wrong = [String::new(), "Bearer wrong-0123456789ab".into(), basic(TOKENS[2])]
            .map(|header| (header, Some(Code::Unauthenticated)));
        let known = (0..3).map(|held| {
            (format!("Bearer {}", TOKENS[held]), (held < needed).then_some(Code::PermissionDenied))
        });
        for (header, expected) in wrong.into_iter().chain(known) {
            let mut request = tonic::Request::new(());
            if !header.is_empty() {
                request.metadata_mut().insert("authorization", header.parse().unwrap());
            }
            client.ready().await.unwrap();
            let answer = client
                .server_streaming(
                    request,
                    path.parse().unwrap(),
                    tonic_prost::ProstCodec::<(), ()>::default(),
                )
                .await;
            let refusal = answer.err().map(|status| status.code()).filter(|code| {
                [Code::Unauthenticated, Code::PermissionDenied, Code::Unimplemented].contains(code)
            });
            assert_eq!(refusal, expected, "{path} with {header:?}");
        }
    }
    for path in ["/", "/metrics", "/page/systems", "/page/view", "/page/script.js", "/page/style.css"] {
        let with = |credentials: &str| daemon.get(path, &format!("Authorization: {credentials}\r\n")).0;
        let codes = [
            daemon.get(path, "").0,
            with("Bearer x"),
            with(&basic("x")),
            with(&format!("Bearer {}", TOKENS[0])),
            with(&basic(TOKENS[0])),
        ];
        assert_eq!(codes, [401, 401, 401, 200, 200], "{path}");
    }
    assert_eq!(daemon.get("/healthz", "").0, 200);

    let rows = observations([(1, 0, 1.0, 1.0)]);
    daemon.varcast("status").fails(&["--token"]);
    daemon.push(&rows, &format!("--token {}", TOKENS[0])).fails(&["push right"]);
    let pushed = daemon.push(&rows, &format!("--advance --log trace --token {}", TOKENS[1])).ok();
    assert!(!(daemon.log() + &pushed.stderr).contains("0123456789"));
}

#[test]
fn unsafe_or_broken_settings_are_refused_without_showing_a_secret() {
    let folder = guarded();
    let serve = |flags: &str| folder.varcast(&format!("serve system.toml --data-dir data {flags}"));
    serve("--listen 0.0.0.0:0").fails(&["--token-file", "--allow-unauthenticated"]);
    serve("--listen 127.0.0.1:0 --tls-cert tokens").fails(&["--tls-key"]);
    serve("--listen 127.0.0.1:0 --tls-cert tokens --tls-key tokens").fails(&["TLS"]);
    for (text, cause) in
        [("hunter2-0123456789 read", "line 1"), ("\nread hunter2", "line 2"), ("# none", "no token")]
    {
        folder.write("tokens", text);
        assert!(
            !serve("--listen 127.0.0.1:0 --token-file tokens").fails(&[cause]).stderr.contains("hunter2")
        );
    }
    assert!(!folder.path("data").exists());
    let daemon = folder.serve("");
    assert_eq!(
        ["example.test", "localhost:1", "[::1]:1"]
            .map(|host| daemon.get("/metrics", &format!("Host: {host}\r\n")).0),
        [403, 200, 200]
    );
}

#[test]
fn tls_checks_the_daemon_and_on_request_the_client() {
    let folder = guarded();
    for prefix in ["", "other-"] {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let authority = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let certificate =
            CertificateParams::new(["127.0.0.1".into()]).unwrap().signed_by(&key, &authority).unwrap();
        for (name, pem) in
            [("ca", authority.pem()), ("cert", certificate.pem()), ("key", key.serialize_pem())]
        {
            folder.write(&format!("{prefix}{name}"), pem);
        }
    }
    let daemon = folder.serve("--tls-cert cert --tls-key key --token-file tokens");
    assert_mentions(
        &daemon.varcast(&format!("status --ca-file ca --token {}", TOKENS[0])).ok().stdout,
        &["still"],
    );
    daemon.varcast("status --ca-file ca").fails(&["token"]);
    daemon.varcast("status --ca-file other-ca").fails(&["certificate"]);
    daemon.varcast(&format!("status --token {}", TOKENS[0])).fails(&[]);
    drop(daemon);

    let daemon = folder.serve("--tls-cert cert --tls-key key --tls-client-ca ca");
    daemon.varcast("status --ca-file ca").fails(&[]);
    daemon.varcast("status --ca-file ca --cert-file other-cert --key-file other-key").fails(&[]);
    daemon.varcast("rewind --cycle 0 --ca-file ca --cert-file cert --key-file key").ok();
}
