//! What is made sure of before a Redis is used.

use std::time::Duration;

use handstamp_core::time::{LONGEST, millis};
use redis::{RedisResult, Value};

use super::{Redis, failed, link::Link, target::Target};
use crate::{
    Handle,
    store::{
        Options, StoreError,
        backend::{Step, unexpected},
        url::{StoreUrl, bad},
    },
};

/// What a Redis user needs, beside its keys.
pub(super) const RIGHTS: &str = "+eval +evalsha +time +mget +getrange +set +setrange +del +pttl +pexpire +zadd +zcard +zrange +zrem \
                                 +zremrangebyscore +scan +select +info +role +ping +readonly +asking +cluster|slots +cluster|nodes";
pub(super) const EVICTION: &str = "Redis may evict a user's index and leave their sessions alive, unlisted and out of reach \
                                   of \"end all\"; set maxmemory-policy to noeviction";
const REPLICA: &str = "it is a replica; use the primary's address, or redis+sentinel://";

/// A line's value in the answer to `INFO`.
pub(super) fn field<'a>(info: &'a str, name: &str) -> Option<&'a str> {
    info.lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
}

/// The error, with the way out if there is a known one.
pub(super) fn explained(target: &Target, cause: &StoreError) -> StoreError {
    let text = cause.to_string();
    let has = |words: &[&str]| {
        words
            .iter()
            .any(|word| text.to_ascii_lowercase().contains(word))
    };
    let remedy = if has(&["readonly", "read only"]) {
        REPLICA.into()
    } else if has(&[
        "noperm",
        "no permission",
        "can't run this command",
        "acl failure",
    ]) {
        format!("the user needs its prefix's keys, and {RIGHTS}")
    } else if has(&["certificate"]) {
        "name its authority with ?cacert=FILE and use the host name in its certificate, or end the URL in #insecure \
         to check nothing"
            .into()
    } else if has(&["reset", "broken pipe", "end of file", "did not answer"])
        && target.tls.is_none()
    {
        "if it expects TLS, start the URL with rediss://".into()
    } else {
        String::new()
    };
    let joint = if remedy.is_empty() { "" } else { "; " };
    StoreError::caused_by(
        format!(
            "cannot use Redis at {}: {text}{joint}{remedy}",
            target.places()
        ),
        cause.clone(),
    )
}

async fn within<T>(
    timeout: Duration,
    call: impl Future<Output = RedisResult<T>>,
) -> Result<T, StoreError> {
    let answer = tokio::time::timeout(timeout, call).await;
    answer
        .map_err(|_| StoreError::timeout(timeout))?
        .map_err(failed)
}

impl Redis {
    /// Connects, and runs a script that changes nothing. That needs a primary, the password and the rights.
    pub(super) async fn reach(mut url: StoreUrl, options: Options) -> Result<Self, StoreError> {
        let prefix = url.take("prefix").unwrap_or_else(|| "handstamp:".into());
        if prefix.contains(['{', '}', '*', '?', '[', ']', '\\']) {
            return bad("the prefix may hold none of { } * ? [ ] \\");
        }
        let link = Link::new(Target::new(url)?, options);
        let mut redis = Self {
            link,
            prefix,
            is_sharded: false.into(),
        };
        let greet = async {
            redis.link.greet().await.map_err(failed)?;
            redis
                .write_together(&[(Handle::from_bytes([0; 32]), Step::Unlock(0))])
                .await?;
            // One that takes writes would lose them.
            let replication = redis
                .link
                .info("replication", redis.link.is_cluster().then_some(0))
                .await;
            match field(&replication, "role") {
                Some("slave") => Err(StoreError::new(REPLICA)),
                _ => Ok(()),
            }
        };
        match crate::store::within(options.timeout * 2, greet).await {
            Ok(()) => Ok(redis),
            Err(cause) => Err(explained(&redis.link.target, &cause)),
        }
    }

    /// The key that shows that an app has been here.
    fn mark(&self) -> String {
        format!("{}here", self.prefix)
    }

    async fn leave_mark(&self, timeout: Duration) -> Result<(), StoreError> {
        let mut command = redis::cmd("SET");
        command
            .arg(self.mark())
            .arg(1)
            .arg("PX")
            .arg(millis(LONGEST));
        match within(timeout, self.link.send(&command, None)).await {
            Err(error) if !error.is_full() => Err(error),
            _ => Ok(()),
        }
    }

    /// The first release left no mark, so any record counts too.
    pub(super) async fn has_been_used(&self, timeout: Duration) -> Result<bool, StoreError> {
        let mut command = redis::cmd("PTTL");
        if within(timeout, self.link.send(command.arg(self.mark()), None)).await? != Value::Int(-2)
        {
            return Ok(true);
        }
        for node in within(timeout, self.link.primaries()).await? {
            let mut position = "0".to_owned();
            loop {
                let mut command = redis::cmd("SCAN");
                command
                    .arg(&position)
                    .arg("MATCH")
                    .arg(format!("{}[ru]:*", self.prefix))
                    .arg("COUNT")
                    .arg(1000);
                let keys: Vec<Value>;
                let page = within(timeout, self.link.send(&command, node)).await?;
                (position, keys) = redis::from_redis_value(page).map_err(|_| unexpected())?;
                if !keys.is_empty() {
                    return Ok(true);
                } else if position == "0" {
                    break;
                }
            }
        }
        Ok(false)
    }

    /// A policy by which some primary evicts keys, if `INFO` tells of one.
    pub(super) async fn eviction_policy(&self) -> Result<Option<String>, StoreError> {
        for node in self.link.primaries().await.map_err(failed)? {
            let info = self.link.info("memory", node).await;
            if let Some(policy) =
                field(&info, "maxmemory_policy").filter(|&policy| policy != "noeviction")
            {
                return Ok(Some(policy.into()));
            }
        }
        Ok(None)
    }
}

pub(in crate::store) async fn open(url: StoreUrl, options: Options) -> Result<Redis, StoreError> {
    let (redis, policy) = options.background.call(prepare(url, options)).await?;
    if let Some(policy) = policy {
        tracing::warn!(policy, "{EVICTION}");
    }
    Ok(redis)
}

/// Also returns the policy by which it evicts keys, if any.
async fn prepare(url: StoreUrl, options: Options) -> Result<(Redis, Option<String>), StoreError> {
    let redis = Redis::reach(url, options).await?;
    let target = &redis.link.target;
    if options.create {
        let marked = redis.leave_mark(options.timeout).await;
        marked.map_err(|cause| explained(target, &cause))?;
    } else if !redis
        .has_been_used(options.timeout)
        .await
        .map_err(|cause| explained(target, &cause))?
    {
        return Err(StoreError::new(format!(
            "there is no session store at {} in database {} under the prefix {:?}; use the app's own URL",
            target.places(),
            target.login.database,
            redis.prefix
        )));
    }
    let policy = tokio::time::timeout(options.timeout, redis.eviction_policy()).await;
    Ok((redis, policy.ok().and_then(Result::ok).flatten()))
}
