//! Translates the URLs of other Redis clients, which providers print and apps already have, into our own form.

use super::{StoreUrl, bad};
use crate::store::StoreError;

/// The parameter names of phpredis and redis-py, each with our name for it.
const ALIASES: [(&str, &str); 14] = [
    ("database", "db"),
    ("username", "user"),
    ("auth[user]", "user"),
    ("auth[0]", "user"),
    ("auth", "pass"),
    ("password", "pass"),
    ("auth[pass]", "pass"),
    ("auth[1]", "pass"),
    ("stream[cafile]", "cacert"),
    ("ssl_ca_certs", "cacert"),
    ("stream[local_cert]", "cert"),
    ("ssl_certfile", "cert"),
    ("stream[local_pk]", "key"),
    ("ssl_keyfile", "key"),
];

/// Parameters that are ignored, since they tune another client's connections. Ours stay open, and use `store_timeout`.
const HARMLESS: [&str; 14] = [
    "protocol",
    "timeout",
    "read_timeout",
    "retry_interval",
    "persistent",
    "persistent_id",
    "weight",
    "family",
    "socket_timeout",
    "socket_connect_timeout",
    "socket_keepalive",
    "health_check_interval",
    "decode_responses",
    "client_name",
];

/// What to write in place of an address that cannot be translated.
pub(super) fn remedy(text: &str) -> Option<&'static str> {
    let text = text.to_ascii_lowercase();
    Some(if text.starts_with("seed[") {
        "for phpredis's seed[], write redis+cluster://host1:6379,host2:6379"
    } else if text
        .split(',')
        .skip(1)
        .any(|next| next.trim().starts_with("tcp://"))
    {
        "phpredis spreads sessions over several servers; name one, or a cluster with redis+cluster://"
    } else if !text.contains("://") && text.contains(",password=") {
        "for host:6380,password=KEY,ssl=True, write rediss://:KEY@host:6380"
    } else if text.starts_with("https://") && text.contains(".upstash.io") {
        "this is Upstash's REST address; use the one that starts with rediss://"
    } else {
        return None;
    })
}

pub(super) fn translate(url: &mut StoreUrl) -> Result<(), StoreError> {
    url.parameters
        .retain(|(name, _)| !HARMLESS.contains(&&name[..]));
    let mut listed = url
        .parameters
        .iter_mut()
        .rev()
        .filter(|(name, _)| name == "auth[]");
    for meaning in ["pass", "user"] {
        listed
            .next()
            .into_iter()
            .for_each(|(name, _)| *name = meaning.into());
    }
    for (name, _) in &mut url.parameters {
        if let Some((_, own)) = ALIASES.iter().find(|(alias, _)| alias == name) {
            *name = (*own).into();
        }
    }
    url.user = url.take("user").or(url.user.take());
    url.password = url.take("pass").or(url.password.take());
    let scheme = url.scheme.replace("valkey", "redis");
    let (name, kind) = match &scheme[..] {
        "tcp" => ("redis", ""),
        "tls" | "ssl" => ("rediss", ""),
        "unix" => ("redis", "unix"),
        scheme => scheme.split_once('+').unwrap_or((scheme, "")),
    };
    let asked = [url.take_flag("ssl")?, url.take_flag("tls")?];
    let name = if asked.contains(&Some(true)) {
        "rediss"
    } else {
        name
    };
    url.scheme = format!("{name}+{kind}").trim_end_matches('+').into();
    translate_checks(url)
}

/// Turns the certificate check off if the URL asks for no check. A URL that asks for a partial check gets a full one.
fn translate_checks(url: &mut StoreUrl) -> Result<(), StoreError> {
    let demand = url
        .take("ssl_cert_reqs")
        .map(|word| word.to_ascii_lowercase());
    let is_waived = match demand
        .as_deref()
        .map(|word| word.trim_start_matches("cert_"))
    {
        Some("none") => true,
        None | Some("required" | "optional") => false,
        Some(_) => return bad("ssl_cert_reqs must be required or none"),
    };
    if url.take_flag("stream[verify_peer]")? == Some(false) || is_waived {
        url.set("insecure", "true");
    }
    for name in [
        "stream[verify_peer_name]",
        "stream[allow_self_signed]",
        "ssl_check_hostname",
    ] {
        url.take_flag(name)?;
    }
    Ok(())
}
