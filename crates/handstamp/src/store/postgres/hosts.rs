//! From a URL's parameters to the servers that it names, each with all that a connection needs.

use std::{
    net::IpAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use tokio_postgres::{Client, Config, config::TargetSessionAttrs};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{passfile, tls};
use crate::store::{
    Options, StoreError,
    url::{StoreUrl, bad},
};

/// The parameters that are passed to the driver unchanged, since it reads them as libpq does.
const DRIVER_PARAMETERS: [&str; 12] = [
    "user",
    "password",
    "dbname",
    "options",
    "application_name",
    "connect_timeout",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_retries",
    "channel_binding",
    "sslnegotiation",
];

pub(super) struct Host {
    /// The host and port, for error messages.
    place: String,
    pub(super) config: Config,
    pub(super) tls: MakeRustlsConnect,
    #[cfg_attr(not(feature = "internal"), allow(dead_code))]
    pub(super) mode: tls::Mode,
}

/// Finds one of libpq's files in the home folder. Under PHP none is used, since a script can choose the host.
fn in_home(name: &str, options: Options) -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(name)).filter(|path| !options.one_at_a_time && path.exists())
}

fn common(url: &mut StoreUrl) -> Result<Config, StoreError> {
    let quoted = |name: &str| {
        let value = url.take(name)?.replace('\\', "\\\\").replace('\'', "\\'");
        Some(format!("{name}='{value}' "))
    };
    let parsed = DRIVER_PARAMETERS
        .into_iter()
        .filter_map(quoted)
        .collect::<String>()
        .parse();
    let mut config: Config =
        parsed.map_err(|cause| StoreError::caused_by("bad store URL", cause))?;
    // The driver would read this one as seconds.
    match url
        .take("tcp_user_timeout")
        .map(|milliseconds| milliseconds.parse())
    {
        None | Some(Ok(0)) => {}
        Some(Ok(milliseconds)) => {
            config.tcp_user_timeout(Duration::from_millis(milliseconds));
        }
        Some(Err(_)) => return bad("tcp_user_timeout must be whole milliseconds"),
    }
    if config.get_application_name().is_none() {
        config.application_name("handstamp");
    }
    // A standby would still open sessions that have ended.
    config.target_session_attrs(TargetSessionAttrs::ReadWrite);
    Ok(config)
}

impl Host {
    /// Returns the servers that the URL names. There is always at least one.
    pub(super) fn all(mut url: StoreUrl, options: Options) -> Result<Vec<Self>, StoreError> {
        let common = common(&mut url)?;
        let tls = tls::Settings::take(&mut url, in_home(".postgresql/root.crt", options))?;
        let passwords = url
            .take("passfile")
            .map(Into::into)
            .or_else(|| in_home(".pgpass", options));
        let [names, addresses, ports] =
            ["host", "hostaddr", "port"].map(|name| url.take(name).unwrap_or_default());
        url.finish("schema, pool_size and libpq's parameters")?;
        let [names, addresses, ports] =
            [&names, &addresses, &ports].map(|list| list.split(',').collect::<Vec<_>>());
        let count = names.len().max(addresses.len());
        if [&names, &addresses, &ports]
            .iter()
            .any(|list| list.len() != count && list.len() != 1)
        {
            return bad("host, hostaddr and port must list as many as each other, or one");
        }
        let host = |index: usize| {
            let [name, address, port] =
                [&names, &addresses, &ports].map(|list| list[index % list.len()]);
            let Ok(port) = (if port.is_empty() {
                Ok(5432)
            } else {
                port.parse()
            }) else {
                return bad("a port is not a number from 0 to 65535");
            };
            let sockets = ["/var/run/postgresql", "/tmp"]
                .into_iter()
                .find(|folder| Path::new(folder).is_dir());
            let name = [name, address, sockets.unwrap_or("localhost")]
                .into_iter()
                .find(|name| !name.is_empty());
            let name = name.unwrap_or_default();
            let mut config = common.clone();
            config.host(name).port(port);
            // The driver applies this timeout to each address that the host's name resolves to.
            let share = options.timeout / count as u32;
            config.connect_timeout(
                common
                    .get_connect_timeout()
                    .map_or(share, |given| share.min(*given)),
            );
            if !address.is_empty() {
                config.hostaddr(
                    address
                        .parse()
                        .or_else(|_| bad("hostaddr must be an IP address"))?,
                );
            }
            let reached = if address.is_empty() { name } else { address };
            let route = if reached.starts_with('/') {
                tls::Route::Socket
            } else if reached == "localhost"
                || reached.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
            {
                tls::Route::Loopback
            } else {
                tls::Route::Network
            };
            if let Some(file) = passwords
                .as_ref()
                .filter(|_| config.get_password().is_none())
            {
                // libpq calls the default folder `localhost`. Its line serves other folders too, if they have none.
                let own =
                    Some(name).filter(|&name| route != tls::Route::Socket || Some(name) != sockets);
                let mut names = own
                    .into_iter()
                    .chain((route == tls::Route::Socket).then_some("localhost"));
                if let Some(password) =
                    names.find_map(|name| passfile::find(file, name, port, &config))
                {
                    config.password(password);
                }
            }
            let mode = tls.mode(route)?;
            if let Some(list) =
                in_home(".postgresql/root.crl", options).filter(|_| tls.has_own_authority(mode))
            {
                return Err(StoreError::new(format!(
                    "{} lists revoked certificates, which Handstamp cannot check; to connect without that check, \
                     run the app with another HOME",
                    list.display()
                )));
            }
            config.ssl_mode(mode.for_driver());
            Ok(Self {
                place: format!("{name}:{port}"),
                config,
                tls: tls.connector(mode)?,
                mode,
            })
        };
        (0..count).map(host).collect()
    }

    /// Connects within `patience`, and returns the task that drives the connection too.
    pub(super) async fn connect(
        &self,
        patience: Duration,
    ) -> Result<(Client, tokio::task::AbortHandle), String> {
        let problem =
            match tokio::time::timeout(patience, self.config.connect(self.tls.clone())).await {
                Ok(Ok((client, connection))) => {
                    return Ok((client, tokio::spawn(connection).abort_handle()));
                }
                Ok(Err(cause)) => StoreError::caused_by(&self.place, cause).to_string(),
                Err(_) => format!("{}: no answer within {patience:?}", self.place),
            };
        Err(match tls::remedy(&problem) {
            Some(remedy) => format!("{problem}; {remedy}"),
            None => problem,
        })
    }
}
