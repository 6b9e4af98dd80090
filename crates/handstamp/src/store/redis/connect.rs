//! Making a connection: standalone, through Sentinel, or to a cluster.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::select_ok;
use parking_lot::Mutex;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, ErrorKind, IntoConnectionInfo,
    RedisConnectionInfo, RedisError, RedisFuture, RedisResult, TlsMode, Value,
    aio::MultiplexedConnection,
    cluster::{ClusterClientBuilder, NodeAddress},
    cluster_async::ClusterConnection,
    io::{AsyncDNSResolver, tcp::TcpSettings},
};

use super::target::{Address, Login, Target, Topology};
use crate::store::Options;

#[derive(Clone)]
pub(super) enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
    /// One that reaches only the nodes that it began with, by [`Detours`].
    FixedCluster(ClusterConnection),
    /// For a process that has nothing else to do meanwhile, and so is spared the runtime.
    Blocking(Arc<Mutex<Blocking>>),
}

pub(super) struct Blocking {
    connection: redis::Connection,
    /// The timeout that its socket has.
    patience: Duration,
}

impl Blocking {
    /// Sends a command. The time that has gone into getting this connection counts against its deadline.
    pub(super) fn ask(&mut self, command: &redis::Cmd, deadline: Instant) -> RedisResult<Value> {
        let left =
            (deadline.saturating_duration_since(Instant::now())).max(Duration::from_millis(1));
        if left.abs_diff(self.patience) > left / 16 {
            self.connection.set_read_timeout(Some(left))?;
            self.connection.set_write_timeout(Some(left))?;
            self.patience = left;
        }
        redis::ConnectionLike::req_command(&mut self.connection, command)
    }
}

/// Sentinels and clusters announce addresses, where certificates have names. The driver is then given
/// the URL's own host name, so that it checks the certificate for that, with a port that stands for the address.
#[derive(Default)]
struct Detours(HashMap<u16, SocketAddr>);

impl AsyncDNSResolver for Detours {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        host: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        Box::pin(async move {
            let found = match self.0.get(&port) {
                Some(address) => vec![*address],
                None => tokio::net::lookup_host((host, port)).await?.collect(),
            };
            Ok(Box::new(found.into_iter()) as Box<dyn Iterator<Item = _> + Send>)
        })
    }
}

fn is_for_another_name(error: &RedisError) -> bool {
    let text = error.to_string();
    text.contains("not valid for name") || text.contains("NotValidForName")
}

fn tcp() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}

async fn open(
    client: &Client,
    detours: Detours,
    timeout: Duration,
) -> RedisResult<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(timeout))
        .set_response_timeout(None)
        .set_dns_resolver(detours);
    client
        .get_multiplexed_async_connection_with_config(&config)
        .await
}

impl Target {
    fn info(&self, (host, port): Address, login: &Login) -> RedisResult<ConnectionInfo> {
        let address = match (&self.topology, &self.tls) {
            (Topology::Socket(path), _) => ConnectionAddr::Unix(path.into()),
            (_, Some(tls)) => ConnectionAddr::TcpTls {
                host,
                port,
                insecure: tls.is_unchecked,
                tls_params: None,
            },
            (_, None) => ConnectionAddr::Tcp(host, port),
        };
        let mut settings = RedisConnectionInfo::default().set_db(login.database);
        if let Some(user) = &login.user {
            settings = settings.set_username(user);
        }
        if let Some(password) = &login.password {
            settings = settings.set_password(password);
        }
        Ok(address
            .into_connection_info()?
            .set_redis_settings(settings)
            .set_tcp_settings(tcp()))
    }

    fn client(&self, address: Address, login: &Login) -> RedisResult<Client> {
        let info = self.info(address, login)?;
        match &self.tls {
            Some(tls) => Client::build_with_tls(info, tls.certificates.clone()),
            None => Client::open(info),
        }
    }

    pub(super) async fn connect(&self, options: Options) -> RedisResult<Connection> {
        match &self.topology {
            Topology::Cluster => self.connect_to_cluster(options.timeout).await,
            Topology::Sentinel { service, login } => {
                // All are asked at once, so that a silent one costs no time.
                let mut questions = Vec::new();
                for address in &self.addresses {
                    questions.push(Box::pin(
                        self.ask_sentinel(address, service, login, options),
                    ));
                }
                Ok(select_ok(questions).await?.0)
            }
            _ => {
                self.connect_to(self.addresses.first().cloned().unwrap_or_default(), options)
                    .await
            }
        }
    }

    async fn connect_to(&self, address: Address, options: Options) -> RedisResult<Connection> {
        let client = self.client(address, &self.login)?;
        if !options.one_at_a_time {
            return open(&client, Detours::default(), options.timeout)
                .await
                .map(Connection::Single);
        }
        // The driver gives each part of this a timeout of its own, and the host's name none. So the caller must be free to give up.
        let connect = move || client.get_connection_with_timeout(options.timeout);
        let connection = tokio::task::spawn_blocking(connect)
            .await
            .map_err(std::io::Error::other)??;
        let patience = Duration::ZERO;
        Ok(Connection::Blocking(Arc::new(Mutex::new(Blocking {
            connection,
            patience,
        }))))
    }

    async fn ask_sentinel(
        &self,
        sentinel: &Address,
        service: &str,
        login: &Login,
        options: Options,
    ) -> RedisResult<Connection> {
        let timeout = options.timeout;
        let mut connection = open(
            &self.client(sentinel.clone(), login)?,
            Detours::default(),
            timeout,
        )
        .await?;
        let mut question = redis::cmd("SENTINEL");
        let answer: Option<Address> = question
            .arg("get-master-addr-by-name")
            .arg(service)
            .query_async(&mut connection)
            .await?;
        let (host, port) =
            answer.ok_or((ErrorKind::Client, "the sentinels know no such service"))?;
        let direct = open(
            &self.client((host.clone(), port), &self.login)?,
            Detours::default(),
            timeout,
        )
        .await;
        let mut primary = match (direct, host.parse::<IpAddr>()) {
            (Err(error), Ok(ip)) if is_for_another_name(&error) => {
                let detours = Detours([(port, (ip, port).into())].into());
                open(
                    &self.client((sentinel.0.clone(), port), &self.login)?,
                    detours,
                    timeout,
                )
                .await?
            }
            (direct, _) => direct?,
        };
        // A sentinel may not have heard of a failover yet.
        let role: Vec<Value> = redis::cmd("ROLE").query_async(&mut primary).await?;
        if role.first() != Some(&Value::BulkString(b"master".into())) {
            return Err((
                ErrorKind::Client,
                "the server that the sentinels name is no primary",
            )
                .into());
        }
        if options.one_at_a_time && self.tls.is_none() {
            return self.connect_to((host, port), options).await;
        }
        Ok(Connection::Single(primary))
    }

    /// The nodes that a cluster announces by address, if their certificates are not for that.
    async fn misnamed_nodes(
        &self,
        (name, port): &Address,
        timeout: Duration,
    ) -> RedisResult<Vec<SocketAddr>> {
        let reach = async |address| {
            open(
                &self.client(address, &self.login)?,
                Detours::default(),
                timeout,
            )
            .await
        };
        let mut seed = reach((name.clone(), *port)).await?;
        let ranges: Vec<Vec<Value>> = redis::cmd("CLUSTER")
            .arg("SLOTS")
            .query_async(&mut seed)
            .await?;
        let address = |node: Value| {
            let [host, port] = <Vec<Value> as redis::FromRedisValue>::from_redis_value(node)
                .ok()?
                .first_chunk()?
                .clone();
            let ip: IpAddr = redis::from_redis_value::<String>(host).ok()?.parse().ok()?;
            Some(SocketAddr::new(ip, redis::from_redis_value(port).ok()?))
        };
        let mut nodes: Vec<_> = ranges
            .into_iter()
            .flat_map(|range| range.into_iter().skip(2))
            .filter_map(address)
            .collect();
        nodes.sort();
        nodes.dedup();
        let mut tries = Vec::new();
        for node in nodes.clone() {
            tries.push(Box::pin(async move {
                match reach((node.ip().to_string(), node.port())).await {
                    Err(error) if !is_for_another_name(&error) => Err(error),
                    reached => Ok(reached.is_err()),
                }
            }));
        }
        let is_misnamed = !tries.is_empty() && select_ok(tries).await?.0;
        Ok(if is_misnamed { nodes } else { Vec::new() })
    }

    async fn connect_to_cluster(&self, timeout: Duration) -> RedisResult<Connection> {
        let seeds = self
            .addresses
            .iter()
            .map(|address| self.info(address.clone(), &self.login));
        let mut builder = ClusterClientBuilder::new(seeds.collect::<RedisResult<Vec<_>>>()?)
            .connection_timeout(timeout)
            .response_timeout(timeout)
            .tcp_settings(tcp())
            .min_retry_wait(5)
            .max_retry_wait(100);
        let mut misnamed = Vec::new();
        if let Some(tls) = &self.tls {
            let mode = if tls.is_unchecked {
                TlsMode::Insecure
            } else {
                TlsMode::Secure
            };
            builder = builder.tls(mode).certs(tls.certificates.clone());
            let mut questions = Vec::new();
            for seed in &self.addresses {
                questions.push(Box::pin(async move {
                    let nodes = self.misnamed_nodes(seed, timeout).await;
                    nodes.map(|nodes| {
                        nodes
                            .into_iter()
                            .map(|node| (node, seed.0.clone()))
                            .collect()
                    })
                }));
            }
            misnamed = select_ok(questions).await?.0;
        }
        if misnamed.is_empty() {
            return builder
                .build()?
                .get_async_connection()
                .await
                .map(Connection::Cluster);
        }
        let spare_ports = (1..).filter(|port| self.addresses.iter().all(|(_, own)| own != port));
        let mut names = HashMap::new();
        let mut detours = Detours::default();
        for ((node, name), port) in misnamed.into_iter().zip(spare_ports) {
            names.insert(
                NodeAddress::new(node.ip().to_string(), node.port()),
                NodeAddress::new(name, port),
            );
            detours.0.insert(port, node);
        }
        let client = builder
            .node_address_map(names)
            .async_dns_resolver(detours)
            .build()?;
        client
            .get_async_connection()
            .await
            .map(Connection::FixedCluster)
    }
}
