//! Running a batch of steps, without letting one locked row hold up the others.

use std::time::Duration;

use handstamp_core::time::millis;
use tokio_postgres::{
    Row,
    types::{ToSql, Type},
};

use super::{Failure, Postgres, column, key, stored, took_too_long};
use crate::{
    Handle,
    store::{
        Owner, StoreError, Write,
        backend::{Outcome, Step, Steps, unexpected},
    },
};

/// A batch with this many bytes or more may be slow even if no row is locked, so it gets no short first try.
const SMALL: usize = 1 << 20;
const MAX_STUCK: usize = 1024;

/// The arguments of `handstamp_steps_v1`: one array for each field of a step.
#[derive(Default)]
struct Columns<'a> {
    ops: Vec<i8>,
    keys: Vec<&'a [u8]>,
    tokens: Vec<Option<i64>>,
    times: Vec<i64>,
    expected: Vec<i64>,
    revisions: Vec<Option<i64>>,
    heads: Vec<Option<&'a [u8]>>,
    datas: Vec<Option<&'a [u8]>>,
    owners: Vec<Option<&'a [u8]>>,
}

impl<'a> Columns<'a> {
    /// Adds a step, and returns the number of the row that will answer it.
    fn push(&mut self, (key, step): &'a (Handle, Step)) -> usize {
        let row = self.ops.len();
        let (op, token, time, expected, write) = match step {
            Step::Lock(lease) => (b'l', Some(lease.token), millis(lease.duration), 0, None),
            Step::Extend(lease) => (b'e', Some(lease.token), millis(lease.duration), 0, None),
            Step::Unlock(token) => (b'u', Some(*token), 0, 0, None),
            Step::Load(_) => (b'u', None, 0, 0, None),
            Step::Delete => (b'd', None, 0, 0, None),
            Step::Create(write, _) => (b'c', None, write.expires_at, 0, Some(write)),
            Step::Update {
                expected,
                write,
                fence,
            } => (b'w', *fence, write.expires_at, *expected, Some(write)),
        };
        let owner = match step {
            Step::Create(_, owner) => owner.as_ref(),
            _ => None,
        };
        self.push_op(key, (op, token, time, expected, write), owner);
        // A fenced update frees its lock. Nobody can come between it and a lock in the same transaction.
        // A refused update may thus take the lock too. Its holder frees that as usual, or else it runs out.
        if let Some(lease) = write.and_then(|write| write.keeps_lock) {
            let lock = (b'l', Some(lease.token), millis(lease.duration), 0, None);
            self.push_op(key, lock, None);
        }
        row
    }

    fn push_op(
        &mut self,
        key: &'a Handle,
        (op, token, time, expected, write): (u8, Option<u64>, u64, u64, Option<&'a Write>),
        owner: Option<&'a Owner>,
    ) {
        self.ops.push(op as i8);
        self.keys.push(key.as_bytes());
        self.tokens.push(token.map(|token| token as i64));
        self.times.push(time as i64);
        self.expected.push(expected as i64);
        self.revisions
            .push(write.map(|write| write.revision as i64));
        self.heads.push(write.map(|write| &write.head[..]));
        self.datas
            .push(write.and_then(|write| write.data.as_deref()));
        self.owners.push(owner.map(|owner| &owner[..]));
    }
}

fn outcome(row: &Row) -> Result<Outcome, StoreError> {
    match column::<Option<i64>>(row, 1)? {
        Some(_) => stored(row).map(Outcome::Record),
        None => Outcome::from_code(column::<i32>(row, 0)?.into()),
    }
}

impl Postgres {
    /// Runs a batch. A small one first gets a tenth of the timeout. If that runs out, it is sent again
    /// without the rows that other transactions have locked.
    pub(super) async fn write_around_stuck_rows(
        &self,
        steps: Steps,
    ) -> Result<Vec<Outcome>, StoreError> {
        let timeout = self.options.timeout;
        let keys = || steps.iter().map(|(key, _)| *key);
        let suspects: Vec<_> = {
            let known = self.stuck.lock();
            keys().filter(|key| known.contains(key)).collect()
        };
        let mut stuck = self.find_stuck(suspects).await?;
        let is_small = steps
            .iter()
            .map(|(_, step)| step.data_length())
            .sum::<usize>()
            < SMALL;
        if is_small && !self.options.one_at_a_time {
            match self.write_but(&steps, &stuck, timeout / 10).await {
                Err(Failure::Query(error)) if took_too_long(&error) => {}
                result => return Ok(result?),
            }
        }
        if !self.options.one_at_a_time {
            stuck = self.find_stuck(keys().collect()).await?;
        }
        Ok(self.write_but(&steps, &stuck, timeout).await?)
    }

    /// Returns the keys whose rows another transaction has locked, and remembers them for later batches.
    async fn find_stuck(&self, keys: Vec<Handle>) -> Result<Vec<Handle>, StoreError> {
        if keys.is_empty() {
            return Ok(keys);
        }
        let wanted: Vec<&[u8]> = keys.iter().map(|key| &key.as_bytes()[..]).collect();
        let sql = "SELECT key FROM {schema}.handstamp_records r WHERE key = ANY ($1) AND NOT EXISTS (
                       SELECT FROM {schema}.handstamp_records WHERE key = r.key FOR UPDATE SKIP LOCKED)";
        let rows = self
            .run(
                sql,
                &[(&wanted, Type::BYTEA_ARRAY)],
                Some(self.options.timeout),
            )
            .await?;
        let stuck = rows.iter().map(key).collect::<Result<Vec<_>, _>>()?;
        let mut known = self.stuck.lock();
        known.retain(|key| !keys.contains(key));
        known.truncate(MAX_STUCK);
        known.extend(&stuck);
        Ok(stuck)
    }

    async fn write_but(
        &self,
        steps: &Steps,
        stuck: &[Handle],
        limit: Duration,
    ) -> Result<Vec<Outcome>, Failure> {
        let mut outcomes: Vec<_> = steps.iter().map(|_| Outcome::Stuck).collect();
        let mut order: Vec<_> = (0..steps.len())
            .filter(|&index| !stuck.contains(&steps[index].0))
            .collect();
        if order.is_empty() {
            return Ok(outcomes);
        }
        order.sort_by_key(|&index| steps[index].0);
        let mut columns = Columns::default();
        let answers: Vec<_> = (order.into_iter())
            .map(|index| (index, columns.push(&steps[index])))
            .collect();
        let parameters: [(&(dyn ToSql + Sync), Type); 9] = [
            (&columns.ops, Type::CHAR_ARRAY),
            (&columns.keys, Type::BYTEA_ARRAY),
            (&columns.tokens, Type::INT8_ARRAY),
            (&columns.times, Type::INT8_ARRAY),
            (&columns.expected, Type::INT8_ARRAY),
            (&columns.revisions, Type::INT8_ARRAY),
            (&columns.heads, Type::BYTEA_ARRAY),
            (&columns.datas, Type::BYTEA_ARRAY),
            (&columns.owners, Type::BYTEA_ARRAY),
        ];
        let sql = "SELECT * FROM {schema}.handstamp_steps_v1($1, $2, $3, $4, $5, $6, $7, $8, $9)";
        let rows = self.run(sql, &parameters, Some(limit)).await?;
        for (index, row) in answers {
            let answer = rows.get(row).ok_or_else(unexpected).and_then(outcome);
            outcomes[index] = answer.map_err(Failure::Other)?;
        }
        Ok(outcomes)
    }
}
