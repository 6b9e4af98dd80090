//! No neighbour hides our cookie, and no other header makes the rules panic.
#![no_main]

use std::sync::LazyLock;

use handstamp_core::{
    config::Config,
    cookie,
    csrf::Csrf,
    request::{Request, presented},
    rules::csrf,
    settings::Settings,
};
use http::{HeaderMap, HeaderValue, Method};

const NAMES: [&str; 8] = [
    "cookie",
    "host",
    "origin",
    "referer",
    "user-agent",
    "x-forwarded-for",
    "x-forwarded-host",
    "upgrade",
];

static SETTINGS: LazyLock<Settings> = LazyLock::new(|| {
    let config = Config::new()
        .trusted_proxy("127.0.0.1")
        .insecure_http_for_development();
    Settings::new(config.csrf(Csrf::new().exempt("/hooks/*"))).unwrap()
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut lines = input.split(|&byte| byte == b'\n');
    let neighbours = lines.next().unwrap_or_default();
    let Ok(header) = HeaderValue::from_bytes(&[neighbours, b"; sid=ours; ", neighbours].concat())
    else {
        return;
    };
    let uri = lines
        .next()
        .and_then(|line| line.try_into().ok())
        .unwrap_or_default();
    let mut headers = HeaderMap::new();
    headers.append("cookie", header);
    for (name, line) in NAMES.into_iter().zip(lines) {
        if let Ok(value) = HeaderValue::from_bytes(line) {
            headers.append(name, value);
        }
    }
    let request = Request::new(
        (&Method::POST, &uri, &headers),
        Some([127, 0, 0, 1].into()),
        &SETTINGS,
    );
    assert!(request.cookies("sid").any(|value| value == b"ours"));
    assert!(presented::session_ids(&SETTINGS, &request, None).ids.len() <= 17);
    let _ = (
        csrf::check(&SETTINGS, &request),
        request.client(),
        SETTINGS.cookie.get(&headers),
    );
    if let Some(host) = SETTINGS
        .site
        .origin(&request)
        .as_ref()
        .and_then(|origin| origin.host())
    {
        cookie::expire_planted(&SETTINGS.cookie, &host, uri.path());
    }
});
