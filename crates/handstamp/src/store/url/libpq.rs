//! Reads a PostgreSQL URL and the `PG*` variables as psql does, and accepts what providers add for other clients.

use std::collections::HashMap;

use parking_lot::Mutex;

use super::{StoreUrl, bad};
use crate::store::StoreError;

/// Each environment variable, and the parameter that it supplies if the URL lacks it.
const VARIABLES: [(&str, &str); 27] = [
    ("PGHOST", "host"),
    ("PGHOSTADDR", "hostaddr"),
    ("PGPORT", "port"),
    ("PGDATABASE", "dbname"),
    ("PGUSER", "user"),
    ("PGPASSWORD", "password"),
    ("PGPASSFILE", "passfile"),
    ("PGSERVICE", "service"),
    ("PGOPTIONS", "options"),
    ("PGAPPNAME", "application_name"),
    ("PGCONNECT_TIMEOUT", "connect_timeout"),
    ("PGTARGETSESSIONATTRS", "target_session_attrs"),
    ("PGCHANNELBINDING", "channel_binding"),
    ("PGREQUIREAUTH", "require_auth"),
    ("PGREQUIREPEER", "requirepeer"),
    ("PGGSSENCMODE", "gssencmode"),
    ("PGSSLMODE", "sslmode"),
    ("PGSSLNEGOTIATION", "sslnegotiation"),
    ("PGSSLROOTCERT", "sslrootcert"),
    ("PGSSLCERT", "sslcert"),
    ("PGSSLKEY", "sslkey"),
    ("PGSSLCERTMODE", "sslcertmode"),
    ("PGSSLCRL", "sslcrl"),
    ("PGSSLCRLDIR", "sslcrldir"),
    ("PGSSLSNI", "sslsni"),
    ("PGSSLMINPROTOCOLVERSION", "ssl_min_protocol_version"),
    ("PGSSLMAXPROTOCOLVERSION", "ssl_max_protocol_version"),
];

/// Parameters that are ignored. We send only bytes and ASCII, prepare no statement, and always use the one
/// host that takes writes.
const HARMLESS: [&str; 16] = [
    "client_encoding",
    "sslcompression",
    "load_balance_hosts",
    "krbsrvname",
    "gsslib",
    "gssdelegation",
    "min_protocol_version",
    "max_protocol_version",
    "pgbouncer",
    "pool_timeout",
    "socket_timeout",
    "statement_cache_size",
    "preparethreshold",
    "supa",
    "workaround",
    "uselibpqcompat",
];

/// Parameters that affect security and that we cannot honour. Each has the values that are accepted because
/// they demand nothing, and the advice to give for any other.
const LIMITED: [(&str, &[&str], &str); 10] = [
    (
        "gssencmode",
        &["disable", "prefer"],
        "GSSAPI is not supported; use sslmode=verify-full",
    ),
    (
        "require_auth",
        &[],
        "to insist on SCRAM over TLS, use channel_binding=require",
    ),
    (
        "requirepeer",
        &[],
        "keep the socket in a folder that only the server can write to, and leave it out",
    ),
    (
        "sslcrl",
        &[],
        "revocation lists are not read; trust only the server's own authority with sslrootcert",
    ),
    (
        "sslcrldir",
        &[],
        "revocation lists are not read; trust only the server's own authority with sslrootcert",
    ),
    (
        "sslpassword",
        &[],
        "give sslkey a key that is not encrypted",
    ),
    (
        "sslcertmode",
        &["allow"],
        "a certificate is sent if sslcert names one and the server asks; leave it out",
    ),
    (
        "service",
        &[],
        "write the service's parameters into the URL",
    ),
    ("replication", &["0", "false", "off", "no"], "leave it out"),
    (
        "target_session_attrs",
        &["any", "primary", "read-write", "prefer-standby"],
        "a standby would open sessions that have ended; use primary",
    ),
];

/// The snapshot that `fix_environment` took of the variables, and the ID of the process that took it.
static FIXED: Mutex<Option<(u32, HashMap<&str, String>)>> = Mutex::new(None);

fn value_of(variable: &str) -> String {
    match &*FIXED.lock() {
        Some((_, values)) => values.get(variable).cloned(),
        None => std::env::var(variable).ok(),
    }
    .unwrap_or_default()
}

#[cfg(feature = "internal")]
impl StoreUrl {
    /// Keeps libpq's variables as they are at this process's first call, so that no script can choose
    /// a host or a file by changing them.
    pub fn fix_environment() {
        let process = std::process::id();
        let mut fixed = FIXED.lock();
        if fixed.as_ref().is_none_or(|(owner, _)| *owner != process) {
            let read = |&(variable, _)| Some((variable, std::env::var(variable).ok()?));
            *fixed = Some((process, VARIABLES.iter().filter_map(read).collect()));
        }
    }
}

/// Moves all that the URL and the environment say into its parameters.
pub(super) fn complete(url: &mut StoreUrl) -> Result<(), StoreError> {
    let hosts = std::mem::take(&mut url.hosts);
    let names: Vec<_> = hosts.iter().map(|(name, _)| &name[..]).collect();
    let ports: Vec<_> = hosts
        .iter()
        .map(|(_, port)| port.map(|port| port.to_string()).unwrap_or_default())
        .collect();
    let written = [
        ("host", names.join(",")),
        ("port", ports.join(",")),
        ("user", url.user.take().unwrap_or_default()),
        ("password", url.password.take().unwrap_or_default()),
        ("dbname", std::mem::take(&mut url.path)),
    ];
    translate(url)?;
    // If one of these parameters is repeated, its values are joined into a list, as in the first release.
    for name in ["host", "hostaddr", "port"] {
        let given = url.parameters.extract_if(.., |(key, _)| key == name);
        let values: Vec<_> = given.map(|(_, value)| value).collect();
        if !values.is_empty() {
            url.set(name, values.join(","));
        }
    }
    let from_environment = VARIABLES.map(|(variable, name)| (name, value_of(variable)));
    for (name, value) in written.into_iter().chain(from_environment) {
        let is_blank = value.is_empty()
            || (matches!(name, "host" | "port") && value.bytes().all(|byte| byte == b','));
        if !is_blank && !url.has(name) {
            url.set(name, value);
        }
    }
    for (name, allowed, remedy) in LIMITED {
        if url
            .take(name)
            .is_some_and(|value| !value.is_empty() && !allowed.contains(&&value[..]))
        {
            return bad(format_args!(
                "{name}, here or in the environment, cannot be honoured: {remedy}"
            ));
        }
    }
    Ok(())
}

fn translate(url: &mut StoreUrl) -> Result<(), StoreError> {
    url.parameters
        .retain(|(name, _)| !HARMLESS.contains(&&name.to_ascii_lowercase()[..]));
    for (alias, own) in [
        ("connection_limit", "pool_size"),
        ("keepalives_count", "keepalives_retries"),
        ("fallback_application_name", "application_name"),
    ] {
        if let Some(value) = url.take(alias).filter(|_| !url.has(own)) {
            url.set(own, value);
        }
    }
    let asks_for_tls = [url.take_flag("ssl")?, url.take_flag("requiressl")?].contains(&Some(true));
    let written = url.take("sslmode");
    let mode = match (url.take("sslaccept").as_deref(), written.as_deref()) {
        (Some("strict"), _) => Some("verify-full"),
        (Some("accept_invalid_certs"), None) | (_, Some("no-verify")) => Some("require"),
        (None | Some("accept_invalid_certs"), written) => {
            written.or(asks_for_tls.then_some("require"))
        }
        (Some(_), _) => return bad("sslaccept must be strict or accept_invalid_certs"),
    };
    if let Some(mode) = mode {
        url.set("sslmode", mode);
    }
    Ok(())
}
