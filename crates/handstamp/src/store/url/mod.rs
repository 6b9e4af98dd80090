//! Store URLs. They may name several hosts, which URL parsers refuse. No error repeats a secret.

mod libpq;
mod redis_clients;

use percent_encoding::percent_decode_str;

use super::StoreError;

/// The file that is used if a `sqlite:` URL has no path.
#[cfg(any(feature = "sqlite", feature = "internal"))]
pub(super) const DEFAULT_SQLITE_PATH: &str = "sessions/sessions.db";

/// A store URL in parts. It has no `Debug`: it may hold a password.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
#[allow(dead_code, reason = "each store reads only what concerns it")]
#[cfg_attr(not(feature = "internal"), allow(unreachable_pub))]
pub struct StoreUrl {
    pub(super) scheme: String,
    pub(super) user: Option<String>,
    pub(super) password: Option<String>,
    pub(super) hosts: Vec<(String, Option<u16>)>,
    pub(super) path: String,
    pub(super) parameters: Vec<(String, String)>,
}

pub(super) fn bad<T>(problem: impl std::fmt::Display) -> Result<T, StoreError> {
    Err(StoreError::new(format!("bad store URL: {problem}")))
}

fn decode(text: &str) -> Result<String, StoreError> {
    match percent_decode_str(text).decode_utf8() {
        Ok(text) => Ok(text.into_owned()),
        Err(_) => bad("a percent-encoded part is not UTF-8"),
    }
}

fn host(text: &str) -> Result<(String, Option<u16>), StoreError> {
    let (name, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
        Some((name, port)) => match port.parse() {
            Ok(port) => (name, Some(port)),
            Err(_) => return bad("a port is not a number from 0 to 65535"),
        },
        None => (text, None),
    };
    Ok((
        decode(name.trim_start_matches('[').trim_end_matches(']'))?,
        port,
    ))
}

impl StoreUrl {
    /// Takes a URL apart.
    #[cfg_attr(not(feature = "internal"), allow(unreachable_pub))]
    pub fn parse(text: &str) -> Result<Self, StoreError> {
        let text = text.trim();
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        let mut url = Self {
            scheme: scheme.to_ascii_lowercase(),
            ..Self::default()
        };
        if let Some(remedy) = redis_clients::remedy(text) {
            return bad(remedy);
        }
        // phpredis has its password among the parameters, and reads them as a form.
        let is_phpredis = matches!(&url.scheme[..], "tcp" | "tls" | "ssl");
        let unchecked = rest
            .strip_suffix("#insecure")
            .filter(|_| url.family() == "redis");
        url.parameters
            .extend(unchecked.map(|_| ("insecure".into(), "true".into())));
        let rest = unchecked.unwrap_or(rest);
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let query = if is_phpredis {
            query.replace('+', " ")
        } else {
            query.into()
        };
        match (url.family(), rest.strip_prefix("//")) {
            ("", _) => {
                return bad(
                    "it must start with memory:, sqlite:, redis://, rediss://, redis+cluster://, \
                            redis+sentinel://, redis+unix:// or postgres://",
                );
            }
            ("memory", _) if !rest.trim_matches('/').is_empty() => {
                return bad("memory: takes no path");
            }
            // A path is taken as it is written, so that one with % in it needs no escaping.
            ("memory" | "sqlite", path) => url.path = path.unwrap_or(rest).to_owned(),
            (_, None) => return bad(format_args!("{scheme}: must be followed by //")),
            // This `@` may end a password that has a `?` in it. Parts of it would then be shown in errors as a host.
            _ if query.contains('@') && !is_phpredis => {
                return bad("write ? in a password as %3F, and @ in a parameter as %40");
            }
            (_, Some(rest)) => url.read_server(rest)?,
        }
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let Some((name, value)) = pair.split_once('=') else {
                return bad("each parameter must be like name=value");
            };
            url.parameters.push((decode(name)?, decode(value)?));
        }
        match url.family() {
            "redis" => redis_clients::translate(&mut url)?,
            "postgres" => libpq::complete(&mut url)?,
            _ => {}
        }
        Ok(url)
    }

    fn read_server(&mut self, text: &str) -> Result<(), StoreError> {
        let (login, place) = text.rsplit_once('@').unwrap_or(("", text));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        self.user = Some(decode(user)?).filter(|user| !user.is_empty());
        self.password = Some(decode(password)?).filter(|password| !password.is_empty());
        let (hosts, path) = place.split_once('/').unwrap_or((place, ""));
        self.hosts = hosts
            .split(',')
            .filter(|text| !text.is_empty())
            .map(host)
            .collect::<Result<_, _>>()?;
        self.path = decode(path)?;
        Ok(())
    }

    /// The kind of store for this scheme, or empty if there is none. Except for `memory`, it is also a Cargo feature.
    pub(super) fn family(&self) -> &'static str {
        match self.scheme.split_once('+').unwrap_or((&self.scheme, "")) {
            ("memory", "") => "memory",
            ("sqlite", "") => "sqlite",
            ("redis" | "rediss" | "valkey" | "valkeys", "" | "cluster" | "sentinel") => "redis",
            ("redis" | "valkey", "unix") | ("tcp" | "tls" | "ssl" | "unix", "") => "redis",
            // SQLAlchemy puts its driver's name after the `+`.
            ("postgres" | "postgresql", _) => "postgres",
            _ => "",
        }
    }

    /// Removes a parameter, and returns its last value.
    pub(super) fn take(&mut self, name: &str) -> Option<String> {
        self.parameters
            .extract_if(.., |(key, _)| key == name)
            .last()
            .map(|(_, value)| value)
    }

    fn has(&self, name: &str) -> bool {
        self.parameters.iter().any(|(key, _)| key == name)
    }

    fn set(&mut self, name: &str, value: impl Into<String>) {
        self.parameters.push((name.into(), value.into()));
    }

    /// Removes a parameter that is on or off.
    pub(super) fn take_flag(&mut self, name: &str) -> Result<Option<bool>, StoreError> {
        match self
            .take(name)
            .map(|value| value.to_ascii_lowercase())
            .as_deref()
        {
            None => Ok(None),
            Some("1" | "true" | "yes" | "on") => Ok(Some(true)),
            Some("" | "0" | "false" | "no" | "off") => Ok(Some(false)),
            Some(_) => bad(format_args!("{name} must be true or false")),
        }
    }

    /// Removes a parameter that is a count above zero.
    pub(super) fn take_count(&mut self, name: &str) -> Result<Option<usize>, StoreError> {
        match self.take(name).map(|value| value.parse()) {
            None => Ok(None),
            Some(Ok(count @ 1..)) => Ok(Some(count)),
            Some(_) => bad(format_args!("{name} must be a whole number above 0")),
        }
    }

    /// Fails if a parameter was not taken: a mistyped one must not pass for a setting.
    pub(super) fn finish(&self, known: &str) -> Result<(), StoreError> {
        match self.parameters.first() {
            Some((name, _)) => bad(format_args!(
                "unknown parameter {name:?}; this store takes {known}"
            )),
            None => Ok(()),
        }
    }
}

/// These are for the PHP extension, which must know which files a store reads and writes.
#[cfg(feature = "internal")]
impl StoreUrl {
    /// The SQLite store in this file.
    pub fn sqlite(path: String) -> Self {
        Self {
            scheme: "sqlite".into(),
            path,
            ..Self::default()
        }
    }

    /// The paths of the sockets that it names, or of their folders.
    pub fn sockets(&self) -> Vec<String> {
        let hosts = (self.parameters.iter())
            .filter(|(name, _)| name == "host")
            .flat_map(|(_, list)| list.split(','))
            .filter(|host| host.starts_with('/'));
        let own = (self.scheme.ends_with("unix")).then(|| format!("/{}", self.path));
        hosts.map(Into::into).chain(own).collect()
    }

    /// The paths of the files that it names.
    pub fn files(&mut self) -> impl Iterator<Item = &mut String> {
        let is_sqlite = self.family() == "sqlite" && self.path != ":memory:";
        if is_sqlite && self.path.is_empty() {
            self.path = DEFAULT_SQLITE_PATH.into();
        }
        let certificates = self.parameters.iter_mut().filter_map(|(name, value)| {
            let is_file = match name.as_str() {
                "sslrootcert" => value != "system",
                name => matches!(
                    name,
                    "cacert" | "cert" | "key" | "sslcert" | "sslkey" | "passfile"
                ),
            };
            is_file.then_some(value)
        });
        certificates.chain(is_sqlite.then_some(&mut self.path))
    }
}
