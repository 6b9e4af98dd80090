//! Redis and Valkey: one string for each record, and one sorted set for each owner.

#[cfg(feature = "internal")]
mod check;
mod connect;
mod link;
mod start;
mod target;
mod wire;

use std::sync::{
    LazyLock,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, future::try_join_all, stream};
use handstamp_core::time::millis;
use redis::{Cmd, ErrorKind, Script, ServerErrorKind, Value};

#[cfg(feature = "internal")]
pub(super) use self::check::check;
pub(super) use self::start::open;
use self::{
    link::Link,
    wire::{array, outcomes, packed, strings},
};
use super::{
    Listing, Owner, Page, StoreError,
    backend::{Backend, Extent, Flow, Outcome, Step, Steps, unexpected},
};
use crate::Handle;

/// How many heads are asked for in one command, and how many may be under way.
const HEADS_AT_ONCE: usize = 256;
const HEADS_UNDER_WAY: usize = 8192;
/// The layout in the cursor of a scan that may miss records.
const ANY_LAYOUT: [u8; 8] = [255; 8];

/// A script's source and its hash.
struct Lua(&'static str, LazyLock<Script>);

static STEPS: Lua = Lua(
    include_str!("steps.lua"),
    LazyLock::new(|| Script::new(include_str!("steps.lua"))),
);
static HEADS: Lua = Lua(
    include_str!("heads.lua"),
    LazyLock::new(|| Script::new(include_str!("heads.lua"))),
);
static INDEX: Lua = Lua(
    include_str!("index.lua"),
    LazyLock::new(|| Script::new(include_str!("index.lua"))),
);

pub(super) struct Redis {
    link: Link,
    prefix: String,
    /// Whether one address has turned out to hide several shards.
    is_sharded: AtomicBool,
}

fn failed(cause: redis::RedisError) -> StoreError {
    // A reply that the driver could not read is quoted in its error, and may hold a record.
    if matches!(
        cause.kind(),
        ErrorKind::Parse | ErrorKind::UnexpectedReturnType
    ) {
        return unexpected();
    }
    // Within a script, older servers wrap the code in a message of their own.
    let is_full =
        cause.code() == Some("OOM") || cause.detail().is_some_and(|text| text.contains("OOM "));
    let is_silent = cause.is_timeout();
    let error = StoreError::caused_by("Redis failed", cause);
    if is_full {
        error.for_lack_of_space()
    } else if is_silent {
        error.for_silence()
    } else {
        error
    }
}

fn slots_moved() -> StoreError {
    StoreError::new(
        "the cluster's slots moved while the whole store was read, so records may have been missed; \
         repeat this when the resharding is over",
    )
}

impl Redis {
    /// Whether a command can have only one key, since each has its own slot.
    fn takes_keys_alone(&self) -> bool {
        self.link.is_cluster() || self.is_sharded.load(Relaxed)
    }

    /// Whether several keys were refused for being on several shards. Nothing has been done then.
    fn learns_of_shards(&self, count: usize, result: &Result<Vec<Outcome>, StoreError>) -> bool {
        let is_refusal =
            |error: &StoreError| error.to_string().to_ascii_uppercase().contains("CROSSSLOT");
        let learns = count > 1 && result.as_ref().is_err_and(is_refusal);
        if learns {
            self.is_sharded.store(true, Relaxed);
        }
        learns
    }

    async fn read_together(
        &self,
        keys: &[Handle],
        extent: Extent,
    ) -> Result<Vec<Outcome>, StoreError> {
        let names = |command: &mut Cmd| {
            for &key in keys {
                command.arg(&self.record(key)[..]);
            }
        };
        if extent == Extent::Head {
            return outcomes(
                self.eval(&HEADS, |command| names(command.arg(keys.len())))
                    .await?,
            );
        }
        let mut command = redis::cmd("MGET");
        names(&mut command);
        outcomes(self.link.send(&command, None).await.map_err(failed)?)
    }

    async fn write_together(&self, steps: &[(Handle, Step)]) -> Result<Vec<Outcome>, StoreError> {
        let arguments = |command: &mut Cmd| {
            command.arg(steps.len());
            for (key, _) in steps {
                command.arg(&self.record(*key)[..]);
            }
            for (_, step) in steps {
                command.arg(&packed(step)[..]);
            }
        };
        outcomes(self.eval(&STEPS, arguments).await?)
    }

    fn record(&self, key: Handle) -> Vec<u8> {
        [
            self.prefix.as_bytes(),
            b"r:",
            &handstamp_core::credential::to_hex(key),
        ]
        .concat()
    }

    fn index(&self, owner: Owner) -> String {
        format!("{}u:{:032x}", self.prefix, u128::from_be_bytes(owner))
    }

    /// Sends the source only if the server lacks it, as after a restart, a failover or a flush.
    async fn eval(&self, lua: &Lua, arguments: impl Fn(&mut Cmd)) -> Result<Value, StoreError> {
        let command = |name, script| {
            let mut command = redis::cmd(name);
            arguments(command.arg(script));
            command
        };
        match self
            .link
            .send(&command("EVALSHA", lua.1.get_hash()), None)
            .await
        {
            Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => self
                .link
                .send(&command("EVAL", lua.0), None)
                .await
                .map_err(failed),
            result => result.map_err(failed),
        }
    }

    /// The heads of these members of an index. Those without a record are taken off it.
    async fn look_up(
        &self,
        index: &str,
        mut members: Vec<Vec<u8>>,
    ) -> Result<Vec<(Handle, Bytes)>, StoreError> {
        members.sort();
        let key = |member: &Vec<u8>| {
            Handle::from_bytes(member.first_chunk().copied().unwrap_or_default())
        };
        let keys: Vec<_> = members.iter().map(key).collect();
        let mut found = Vec::new();
        let mut gone = Vec::new();
        for (member, head) in members.iter().zip(self.heads(&keys).await?) {
            match head {
                Some(head) => found.push((key(member), head)),
                None => gone.push(&member[..]),
            }
        }
        // A step that was sent twice adds its handle twice.
        found.dedup_by_key(|(key, _)| *key);
        if !gone.is_empty() {
            let arguments = |command: &mut Cmd| {
                command.arg(1).arg(index).arg("drop").arg(&gone);
            };
            self.eval(&INDEX, arguments).await?;
        }
        Ok(found)
    }

    /// The heads of these keys, `None` where there is no record.
    async fn heads(&self, keys: &[Handle]) -> Result<Vec<Option<Bytes>>, StoreError> {
        // A cluster gets one command a key, as a moving slot may refuse several.
        let (size, under_way) = match self.takes_keys_alone() {
            true => (1, HEADS_UNDER_WAY / 8),
            false => (HEADS_AT_ONCE, HEADS_UNDER_WAY / HEADS_AT_ONCE),
        };
        let groups: Vec<_> = keys.chunks(size).map(<[_]>::to_vec).collect();
        let reads = stream::iter(groups).map(|group| self.read(group, Extent::Head));
        let outcomes: Vec<_> = reads.buffered(under_way).try_concat().await?;
        let head = |outcome| match outcome {
            Outcome::Record(stored) => Some(stored.head),
            _ => None,
        };
        let heads: Vec<_> = outcomes.into_iter().map(head).collect();
        if heads.len() == keys.len() {
            Ok(heads)
        } else {
            Err(unexpected())
        }
    }
}

#[async_trait]
impl Backend for Redis {
    async fn read(&self, keys: Vec<Handle>, extent: Extent) -> Result<Vec<Outcome>, StoreError> {
        let result = self.read_together(&keys, extent).await;
        if !self.learns_of_shards(keys.len(), &result) {
            return result;
        }
        let alone = Box::pin(try_join_all(
            keys.chunks(1).map(|key| self.read_together(key, extent)),
        ));
        Ok(alone.await?.into_iter().flatten().collect())
    }

    async fn write(&self, steps: Steps) -> Result<Vec<Outcome>, StoreError> {
        let result = self.write_together(&steps).await;
        if !self.learns_of_shards(steps.len(), &result) {
            return result;
        }
        let mut all = Vec::new();
        for step in steps.chunks(1) {
            all.extend(Box::pin(self.write_together(step)).await?);
        }
        Ok(all)
    }

    /// Commands on one connection keep their order, so the server can work while the app does.
    fn flow(&self, _: &Step) -> Flow {
        match self.takes_keys_alone() {
            true => Flow::Alone,
            false => Flow::Pipelined,
        }
    }

    fn lists_apart(&self) -> bool {
        true
    }

    fn cursor_at(&self, random: u64) -> Option<Bytes> {
        let (node, position) = ((random >> 48) as u16, random as u32);
        Some(
            [
                &ANY_LAYOUT[..],
                &node.to_be_bytes(),
                position.to_string().as_bytes(),
            ]
            .concat()
            .into(),
        )
    }

    async fn enlist(&self, key: Handle, listing: Listing) -> Result<(), StoreError> {
        let arguments = |command: &mut Cmd| {
            command.arg(1).arg(self.index(listing.owner)).arg("add");
            command
                .arg(&key.as_bytes()[..])
                .arg(millis(listing.ttl).max(1));
        };
        let sample = strings(self.eval(&INDEX, arguments).await?)?;
        if !sample.is_empty() {
            self.look_up(&self.index(listing.owner), sample).await?;
        }
        Ok(())
    }

    async fn list(&self, owner: Owner) -> Result<Vec<(Handle, Bytes)>, StoreError> {
        let index = self.index(owner);
        let members = self
            .link
            .send(redis::cmd("ZRANGE").arg(&index).arg(0).arg(-1), None)
            .await;
        let members = strings(members.map_err(failed)?)?;
        self.look_up(&index, members).await
    }

    async fn scan(&self, cursor: Option<Bytes>) -> Result<Page, StoreError> {
        // The layout at the start (0 if slots were moving), the node's number, and its own cursor.
        let cursor = match cursor {
            Some(cursor) => cursor,
            None => {
                let layout = self.link.layout().await.map_err(failed)?.unwrap_or(0);
                [&layout.to_be_bytes()[..], b"\0\x000"].concat().into()
            }
        };
        let (layout, rest) = cursor.split_first_chunk::<8>().ok_or_else(unexpected)?;
        let (&index, position) = rest.split_first_chunk().ok_or_else(unexpected)?;
        let index = u16::from_be_bytes(index);
        let nodes = self.link.primaries().await.map_err(failed)?;
        let index = match *layout {
            ANY_LAYOUT => index % nodes.len().max(1) as u16,
            _ => index,
        };
        let &node = nodes.get(usize::from(index)).ok_or_else(slots_moved)?;
        let start = format!("{}r:", self.prefix);
        let mut command = redis::cmd("SCAN");
        command
            .arg(position)
            .arg("MATCH")
            .arg(format!("{start}*"))
            .arg("COUNT")
            .arg(1000);
        let answer = array(self.link.send(&command, node).await.map_err(failed)?)?;
        let Ok([Value::BulkString(position), names]) = <[Value; 2]>::try_from(answer) else {
            return Err(unexpected());
        };
        let key = |name: Vec<u8>| {
            str::from_utf8(&name)
                .ok()?
                .strip_prefix(&start)?
                .parse()
                .ok()
        };
        let keys: Vec<Handle> = strings(names)?.into_iter().filter_map(key).collect();
        let heads = keys
            .iter()
            .zip(self.heads(&keys).await?)
            .filter_map(|(&key, head)| Some((key, head?)));
        let index = index + u16::from(position == b"0");
        let next = (usize::from(index) < nodes.len())
            .then(|| [layout, &index.to_be_bytes()[..], &position].concat());
        if next.is_none()
            && *layout != ANY_LAYOUT
            && self.link.layout().await.map_err(failed)? != Some(u64::from_be_bytes(*layout))
        {
            return Err(slots_moved());
        }
        Ok(Page::new(heads.collect(), next.map(Into::into)))
    }

    async fn sweep(&self, _: u64, _: usize) -> Result<usize, StoreError> {
        Ok(0)
    }
}
