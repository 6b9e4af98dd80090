//! Records, steps and answers as `steps.lua` has them.

use std::time::Duration;

use bytes::Bytes;
use handstamp_core::time::millis;
use redis::Value;

use crate::store::{
    StoreError, Stored, Write,
    backend::{Outcome, Step, unexpected},
};

/// Takes a record apart; see `steps.lua`. Anything else becomes a head that reads as damaged.
fn stored(record: Vec<u8>) -> Stored {
    let record = Bytes::from(record);
    let parts = || {
        let (&[1], rest) = record.split_first_chunk()? else {
            return None;
        };
        let (&revision, rest) = rest.split_first_chunk()?;
        let (&length, rest) = rest.get(16..)?.split_first_chunk()?;
        let (head, data) = rest.split_at_checked(u32::from_be_bytes(length) as usize)?;
        Some(Stored::new(
            u64::from_be_bytes(revision),
            record.slice_ref(head),
            record.slice_ref(data),
        ))
    };
    parts().unwrap_or_else(|| Stored::new(0, record.slice(..record.len().min(1)), Bytes::new()))
}

pub(super) fn array(value: Value) -> Result<Vec<Value>, StoreError> {
    if let Value::Array(values) = value {
        Ok(values)
    } else {
        Err(unexpected())
    }
}

pub(super) fn strings(value: Value) -> Result<Vec<Vec<u8>>, StoreError> {
    let string = |value| {
        if let Value::BulkString(bytes) = value {
            Ok(bytes)
        } else {
            Err(unexpected())
        }
    };
    array(value)?.into_iter().map(string).collect()
}

pub(super) fn outcomes(value: Value) -> Result<Vec<Outcome>, StoreError> {
    let outcome = |value| match value {
        Value::Nil => Ok(Outcome::Missing),
        Value::BulkString(record) => Ok(Outcome::Record(stored(record))),
        Value::Int(code) => Outcome::from_code(code),
        _ => Err(unexpected()),
    };
    array(value)?.into_iter().map(outcome).collect()
}

/// A step as `steps.lua` takes it.
pub(super) fn packed(step: &Step) -> Vec<u8> {
    let (op, token, time, expected, write) = match step {
        Step::Lock(lease) => (b'l', lease.token, lease.duration, 0, None),
        Step::Extend(lease) => (b'e', lease.token, lease.duration, 0, None),
        Step::Unlock(token) => (b'u', *token, Duration::ZERO, 0, None),
        Step::Load(_) => (b'u', 0, Duration::ZERO, 0, None),
        Step::Delete => (b'd', 0, Duration::ZERO, 0, None),
        Step::Create(write, _) => (b'c', 0, write.ttl, 0, Some(write)),
        Step::Update {
            expected,
            write,
            fence,
        } => {
            let op = match (fence, &write.data) {
                (Some(_), Some(_)) if write.keeps_lock.is_some() => b'K',
                (Some(_), Some(_)) => b'W',
                (Some(_), None) => b'H',
                (None, Some(_)) => b'w',
                (None, None) => b'h',
            };
            (op, fence.unwrap_or(0), write.ttl, *expected, Some(write))
        }
    };
    let start: [&[u8]; 4] = [
        &[op],
        &token.to_be_bytes(),
        &(millis(time) as f64).to_be_bytes(),
        &expected.to_be_bytes(),
    ];
    let Some(Write {
        revision,
        head,
        data,
        ..
    }) = write
    else {
        return start.concat();
    };
    let revision = revision.to_be_bytes();
    let length = (head.len() as u32).to_be_bytes();
    [
        start[0],
        start[1],
        start[2],
        start[3],
        &[1],
        &revision,
        &[0; 16],
        &length,
        head,
        data.as_deref().unwrap_or_default(),
    ]
    .concat()
}
