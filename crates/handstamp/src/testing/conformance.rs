//! Checks that a [`Store`] keeps its contract.

use std::{collections::HashSet, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::join_all;

use crate::{
    Handle,
    clock::Clock,
    random,
    store::{Lease, Listing, Locked, Store, Stored, Updated, Write},
};

const HOUR: Duration = Duration::from_secs(3600);
/// Long enough for a few calls on a busy machine.
const BRIEF: Duration = Duration::from_millis(1500);

/// Checks a store against the contract of [`Store`]. It takes about two seconds, since leases run on
/// the store's own clock, and it leaves records behind: give it a store of its own.
///
/// # Panics
///
/// Panics at the first breach of the contract, which the message names, and on any store error.
pub async fn conformance(store: Arc<dyn Store>) {
    let suite = Suite(store);
    suite.only_create_makes_a_record().await;
    suite.updates_compare_revisions().await;
    suite.locks_exclude_and_fence().await;
    suite.parallel_steps_have_one_winner().await;
    suite.lists_hold_their_owners_records().await;
    suite.a_scan_meets_every_record().await;
    suite.time_ends_leases_and_records().await;
}

fn number() -> u64 {
    u64::from_le_bytes(random::bytes().expect("random bytes"))
}

fn key() -> Handle {
    Handle::from_bytes(random::bytes().expect("random bytes"))
}

fn lease(duration: Duration) -> Lease {
    Lease {
        token: number(),
        duration,
    }
}

fn write(head: &[u8], data: Option<&[u8]>) -> Write {
    let head = Bytes::copy_from_slice(head);
    let data = data.map(Bytes::copy_from_slice);
    Write {
        keeps_lock: None,
        has_priority: false,
        revision: number(),
        head,
        data,
        expires_at: Clock::System.now() + 3_600_000,
        ttl: HOUR,
    }
}

fn stored(write: &Write) -> Stored {
    Stored::new(
        write.revision,
        write.head.clone(),
        write.data.clone().unwrap_or_default(),
    )
}

struct Suite(Arc<dyn Store>);

impl Suite {
    async fn load(&self, key: Handle) -> Option<Stored> {
        self.0.load(key).await.expect("load")
    }

    async fn lock(&self, key: Handle, lease: Lease) -> Locked {
        self.0.lock(key, lease).await.expect("lock")
    }

    async fn create(&self, key: Handle, write: &Write) -> bool {
        self.0
            .create(key, write.clone(), None)
            .await
            .expect("create")
    }

    async fn update(&self, key: Handle, from: &Write, to: &Write, fence: Option<Lease>) -> Updated {
        self.0
            .update(
                key,
                from.revision,
                to.clone(),
                fence.map(|lease| lease.token),
            )
            .await
            .expect("update")
    }

    async fn record(&self) -> (Handle, Write) {
        let key = key();
        let first = write(b"\0head\xff", Some(b"\xffdata\0"));
        assert!(self.create(key, &first).await, "a new key is created");
        (key, first)
    }

    async fn only_create_makes_a_record(&self) {
        let absent = key();
        let any = write(b"h", Some(b"d"));
        assert_eq!(self.lock(absent, lease(HOUR)).await, Locked::Missing);
        assert_eq!(
            self.update(absent, &any, &any, None).await,
            Updated::Missing
        );
        assert!(!self.0.extend(absent, lease(HOUR)).await.expect("extend"));
        self.0.unlock(absent, number()).await.expect("unlock");
        self.0.delete(absent).await.expect("delete");
        assert_eq!(self.load(absent).await, None, "only create makes a record");

        let (key, first) = self.record().await;
        assert!(
            self.create(key, &first).await,
            "a create that is sent twice succeeds twice"
        );
        assert!(!self.create(key, &any).await, "create never overwrites");
        assert_eq!(
            self.load(key).await,
            Some(stored(&first)),
            "bytes come back as they went"
        );

        let held = lease(HOUR);
        self.lock(key, held).await;
        self.0.delete(key).await.expect("delete");
        assert_eq!(
            self.update(key, &first, &any, Some(held)).await,
            Updated::Missing,
            "deleted stays deleted"
        );
        for data in [None, Some(&vec![7; 2 << 20][..])] {
            let again = write(b"h", data);
            assert!(self.create(key, &again).await);
            assert!(
                self.lock(key, lease(HOUR)).await == Locked::Acquired(stored(&again)),
                "delete frees the lock"
            );
            self.0.delete(key).await.expect("delete");
        }
    }

    async fn updates_compare_revisions(&self) {
        let (key, first) = self.record().await;
        let second = write(b"a longer second head", Some(b"2"));
        assert_eq!(self.update(key, &first, &second, None).await, Updated::Done);
        assert_eq!(
            self.update(key, &first, &second, None).await,
            Updated::Done,
            "an update may be sent twice"
        );
        assert_eq!(
            self.update(key, &first, &write(b"x", None), None).await,
            Updated::Conflict(stored(&second))
        );
        let third = write(b"3", None);
        assert_eq!(self.update(key, &second, &third, None).await, Updated::Done);
        assert_eq!(
            self.load(key).await,
            Some(Stored::new(third.revision, "3", "2")),
            "no data keeps the data"
        );
        let fourth = write(b"4", Some(b""));
        assert_eq!(self.update(key, &third, &fourth, None).await, Updated::Done);
        assert_eq!(
            self.load(key).await,
            Some(stored(&fourth)),
            "empty data clears the data"
        );
    }

    async fn locks_exclude_and_fence(&self) {
        let (key, first) = self.record().await;
        let ours = lease(HOUR);
        let theirs = lease(HOUR);
        let second = write(b"2", Some(b"2"));
        let third = write(b"3", Some(b"3"));
        assert_eq!(
            self.update(key, &first, &second, Some(ours)).await,
            Updated::LeaseLost,
            "a fence needs a lock"
        );
        for _ in 0..2 {
            assert_eq!(
                self.lock(key, ours).await,
                Locked::Acquired(stored(&first)),
                "a lock may be sent twice"
            );
        }
        self.0.unlock(key, theirs.token).await.expect("unlock");
        assert!(
            !self.0.extend(key, theirs).await.expect("extend"),
            "only the holder extends"
        );
        assert_eq!(
            self.lock(key, theirs).await,
            Locked::Busy,
            "only the holder unlocks"
        );
        assert_eq!(
            self.load(key).await,
            Some(stored(&first)),
            "reading does not wait"
        );
        assert_eq!(
            self.update(key, &first, &second, Some(theirs)).await,
            Updated::LeaseLost
        );

        assert_eq!(
            self.update(key, &first, &second, None).await,
            Updated::Done,
            "an ending does not wait"
        );
        assert_eq!(
            self.update(key, &first, &third, Some(ours)).await,
            Updated::Conflict(stored(&second))
        );
        assert_eq!(
            self.lock(key, theirs).await,
            Locked::Busy,
            "neither of those frees the lock"
        );
        assert_eq!(
            self.update(key, &second, &third, Some(ours)).await,
            Updated::Done
        );
        assert_eq!(
            self.lock(key, theirs).await,
            Locked::Acquired(stored(&third)),
            "a fenced write frees it"
        );
        assert_eq!(
            self.update(key, &second, &third, Some(ours)).await,
            Updated::Done,
            "it may be sent twice"
        );
        assert_eq!(
            self.lock(key, ours).await,
            Locked::Busy,
            "and then frees nobody else's lock"
        );
        self.0.unlock(key, theirs.token).await.expect("unlock");
        assert_eq!(self.lock(key, ours).await, Locked::Acquired(stored(&third)));
    }

    async fn parallel_steps_have_one_winner(&self) {
        let fresh = key();
        let (key, first) = self.record().await;
        let writes: Vec<_> = (0..32).map(|_| write(b"h", Some(b"d"))).collect();
        let creates = join_all(writes.iter().map(|write| self.create(fresh, write))).await;
        assert_eq!(
            creates.iter().filter(|&&created| created).count(),
            1,
            "one create wins"
        );
        let locks = join_all(writes.iter().map(|_| self.lock(key, lease(HOUR)))).await;
        assert_eq!(
            locks.iter().filter(|&lock| *lock != Locked::Busy).count(),
            1,
            "one lock wins"
        );
        let updates = join_all(
            writes
                .iter()
                .map(|write| self.update(key, &first, write, None)),
        )
        .await;
        assert_eq!(
            updates
                .iter()
                .filter(|&update| *update == Updated::Done)
                .count(),
            1,
            "one update wins"
        );
    }

    async fn lists_hold_their_owners_records(&self) {
        let [ours, theirs] = [(); 2].map(|()| random::bytes().expect("random bytes"));
        let keys = [key(), key(), key()];
        let first = write(b"1", Some(b"d"));
        let second = write(b"2", None);
        for (key, owner) in [
            (keys[0], ours),
            (keys[0], ours),
            (keys[1], ours),
            (keys[2], theirs),
        ] {
            assert!(
                self.0
                    .create(key, first.clone(), Some(Listing { owner, ttl: HOUR }))
                    .await
                    .expect("create")
            );
        }
        assert_eq!(
            self.0.list(ours).await.expect("list").len(),
            2,
            "each record is listed once"
        );
        assert_eq!(
            self.update(keys[0], &first, &second, None).await,
            Updated::Done
        );
        self.0.delete(keys[1]).await.expect("delete");
        assert_eq!(
            self.0.list(ours).await.expect("list"),
            [(keys[0], second.head)],
            "a list is current"
        );
    }

    async fn a_scan_meets_every_record(&self) {
        let mut unseen = HashSet::new();
        for _ in 0..25 {
            unseen.extend(
                join_all((0..100).map(|_| self.record()))
                    .await
                    .into_iter()
                    .map(|(key, _)| key),
            );
        }
        let mut cursor = None;
        loop {
            let page = self.0.scan(cursor).await.expect("scan");
            for (key, head) in page.heads {
                assert!(
                    !unseen.remove(&key) || head == b"\0head\xff"[..],
                    "a scan gives heads"
                );
            }
            let Some(next) = page.next else { break };
            cursor = Some(next);
        }
        assert!(unseen.is_empty(), "a scan missed {} records", unseen.len());
    }

    async fn time_ends_leases_and_records(&self) {
        let (lapsed, first) = self.record().await;
        let (kept, _) = self.record().await;
        let old = lease(BRIEF);
        for key in [lapsed, kept] {
            self.lock(key, old).await;
        }
        assert!(
            self.0
                .extend(
                    kept,
                    Lease {
                        duration: HOUR,
                        ..old
                    }
                )
                .await
                .expect("extend")
        );
        let keys = [key(), key(), key(), key()];
        let expired = Write {
            expires_at: 1000,
            ttl: BRIEF,
            ..write(b"h", None)
        };
        for key in keys {
            assert!(self.create(key, &expired).await);
        }
        assert_eq!(
            self.update(keys[3], &expired, &write(b"h", None), None)
                .await,
            Updated::Done
        );
        tokio::time::sleep(BRIEF + Duration::from_millis(100)).await;

        assert_eq!(
            self.lock(kept, lease(HOUR)).await,
            Locked::Busy,
            "an extended lease holds"
        );
        assert!(
            !self.0.extend(lapsed, old).await.expect("extend"),
            "a lease that ran out stays out"
        );
        assert_eq!(
            self.update(lapsed, &first, &write(b"x", None), Some(old))
                .await,
            Updated::LeaseLost
        );
        assert_eq!(
            self.lock(lapsed, lease(HOUR)).await,
            Locked::Acquired(stored(&first)),
            "it frees the lock"
        );

        assert_eq!(
            self.0.sweep(999, 2).await.expect("sweep"),
            0,
            "a sweep takes nothing early"
        );
        for _ in 0..2 {
            assert!(
                self.0.sweep(1000, 2).await.expect("sweep") <= 2,
                "a sweep keeps to its limit"
            );
        }
        let left = join_all(keys.map(|key| self.load(key))).await;
        assert_eq!(
            left.iter().map(Option::is_some).collect::<Vec<_>>(),
            [false, false, false, true],
            "expiry follows writes"
        );
    }
}
