//! A connection that is made anew whenever it fails, falls silent or leads to a replica.

use std::{
    collections::BTreeMap,
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
    time::Instant,
};

use parking_lot::Mutex;
use redis::{
    Cmd, ErrorKind, RedisError, RedisResult, ServerErrorKind, Value,
    aio::ConnectionLike,
    cluster_async::ClusterConnection,
    cluster_routing::{Route, RoutingInfo, SingleNodeRoutingInfo, SlotAddr},
};

use super::{
    connect::Connection,
    target::{Target, Topology},
};
use crate::{rare::rarely, store::Options};

const REDIRECT_ROUNDS: u8 = 4;

/// One primary: in a cluster, by a slot that it serves.
pub(super) type Node = Option<u16>;

pub(super) struct Link {
    pub(super) target: Target,
    options: Options,
    current: Mutex<Option<Arc<Connection>>>,
    connecting: tokio::sync::Mutex<()>,
}

/// Drops a connection unless its call is seen through: one that was given up on may be a black hole.
struct Doubt<'a>(&'a Link, Option<Arc<Connection>>);

impl Drop for Doubt<'_> {
    fn drop(&mut self) {
        if let Some(doubted) = &self.1 {
            self.0
                .current
                .lock()
                .take_if(|current| Arc::ptr_eq(current, doubted));
        }
    }
}

fn needs_reconnect(error: &RedisError) -> bool {
    error.is_io_error()
        || error.is_unrecoverable_error()
        || matches!(
            error.kind(),
            ErrorKind::Server(ServerErrorKind::ReadOnly | ServerErrorKind::MasterDown)
                | ErrorKind::ClusterConnectionNotFound
        )
}

/// Tasks share a connection, so one can use up another's `ASKING`. Under load, a command for a moving
/// slot may then run out of the client's redirects. It has not been carried out, and gets more.
async fn send_to_cluster(
    cluster: ClusterConnection,
    command: &Cmd,
    node: Node,
) -> RedisResult<Value> {
    let is_redirect = |error: &RedisError| error.redirect_node().is_some();
    let mut rounds = 1..REDIRECT_ROUNDS;
    loop {
        let result = route(cluster.clone(), command, node).await;
        match result.and_then(Value::extract_error) {
            Err(error) if is_redirect(&error) && rounds.next().is_some() => {}
            result => return result,
        }
    }
}

async fn route(mut cluster: ClusterConnection, command: &Cmd, node: Node) -> RedisResult<Value> {
    let Some(slot) = node else {
        return cluster.req_packed_command(command).await;
    };
    let node = SingleNodeRoutingInfo::SpecificNode(Route::new(slot, SlotAddr::Master));
    cluster
        .route_command(command.clone(), RoutingInfo::SingleNode(node))
        .await
}

impl Link {
    pub(super) fn new(target: Target, options: Options) -> Self {
        Self {
            target,
            options,
            current: Mutex::default(),
            connecting: Default::default(),
        }
    }

    /// Connects, and finds out whether a plain URL has led to a cluster.
    pub(super) async fn greet(&mut self) -> RedisResult<()> {
        self.connection().await?;
        if matches!(self.target.topology, Topology::Standalone)
            && self
                .info("cluster", None)
                .await
                .contains("cluster_enabled:1")
        {
            self.target.topology = Topology::Cluster;
            *self.current.lock() = None;
        }
        Ok(())
    }

    /// A section of `INFO`. It is empty for an account that is denied that.
    pub(super) async fn info(&self, section: &str, node: Node) -> String {
        self.text(redis::cmd("INFO").arg(section), node)
            .await
            .unwrap_or_default()
    }

    pub(super) fn is_cluster(&self) -> bool {
        matches!(self.target.topology, Topology::Cluster)
    }

    async fn connection(&self) -> RedisResult<Arc<Connection>> {
        if let Some(connection) = self.current.lock().clone() {
            return Ok(connection);
        }
        let _turn = self.connecting.lock().await;
        if let Some(connection) = self.current.lock().clone() {
            return Ok(connection);
        }
        let connection = Arc::new(rarely(|| self.target.connect(self.options)).await?);
        Ok(self.current.lock().insert(connection).clone())
    }

    /// Sends a command, a second time if the connection was dead. Every command here bears that.
    pub(super) async fn send(&self, command: &Cmd, node: Node) -> RedisResult<Value> {
        let deadline = Instant::now() + self.options.timeout;
        match self.send_once(command, node, deadline).await {
            Err(error) if needs_reconnect(&error) && !error.is_timeout() => {
                rarely(|| self.send_once(command, node, deadline)).await
            }
            result => result,
        }
    }

    async fn send_once(&self, command: &Cmd, node: Node, deadline: Instant) -> RedisResult<Value> {
        let connection = self.connection().await?;
        let link = (*connection).clone();
        let mut doubt = Doubt(self, Some(connection));
        let result = match link {
            Connection::Single(mut single) => single.req_packed_command(command).await,
            Connection::Blocking(blocking) => blocking.lock().ask(command, deadline),
            // The cluster client follows slots and mends its own connections.
            Connection::Cluster(cluster) => {
                doubt.1 = None;
                rarely(|| send_to_cluster(cluster, command, node)).await
            }
            // A new node is out of its reach, and shows as a failure.
            Connection::FixedCluster(cluster) => {
                rarely(|| send_to_cluster(cluster, command, node)).await
            }
        };
        let result = result.and_then(Value::extract_error);
        doubt
            .1
            .take_if(|_| !result.as_ref().is_err_and(needs_reconnect));
        result
    }

    pub(super) async fn text(&self, command: &Cmd, node: Node) -> RedisResult<String> {
        Ok(redis::from_redis_value(self.send(command, node).await?)?)
    }

    /// Every primary, in an order that stays the same while slots move.
    pub(super) async fn primaries(&self) -> RedisResult<Vec<Node>> {
        if !self.is_cluster() {
            return Ok(vec![None]);
        }
        let nodes = self
            .text(redis::cmd("CLUSTER").arg("NODES"), Some(0))
            .await?;
        let primary = |line| {
            let fields: Vec<&str> = str::split(line, ' ').collect();
            Some((
                fields[0],
                Some(fields.get(8)?.split('-').next()?.parse().ok()?),
            ))
        };
        Ok(nodes
            .lines()
            .filter_map(primary)
            .collect::<BTreeMap<_, _>>()
            .into_values()
            .collect())
    }

    /// What tells whether slots have moved since. `None` while one is moving.
    pub(super) async fn layout(&self) -> RedisResult<Option<u64>> {
        let mut layout = DefaultHasher::new();
        for node in self.primaries().await?.into_iter().filter(Option::is_some) {
            // Only a node itself knows of its moves.
            let nodes = self.text(redis::cmd("CLUSTER").arg("NODES"), node).await?;
            let own = nodes
                .lines()
                .find(|line| line.contains("myself"))
                .unwrap_or_default();
            if own.contains("->-") || own.contains("-<-") {
                return Ok(None);
            }
            // The name, the epoch and the slots.
            let fields = own
                .split(' ')
                .enumerate()
                .filter(|(index, _)| matches!(index, 0 | 6 | 8..));
            fields.for_each(|field| field.hash(&mut layout));
        }
        Ok(Some(layout.finish()))
    }
}
