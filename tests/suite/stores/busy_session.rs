//! Requests of one process that pass a session's lock on to each other, and save their writes together.

use std::{sync::mpsc, time::Duration};

use axum::http::{HeaderMap, Request};
use fastrand::Rng;
use futures_util::{FutureExt, future::join_all};
use handstamp::{Config, Error, Manager, SessionMut, Visit};
use tokio::{task::yield_now, time};

use crate::support::{Backend, Place};

/// Two servers on one store, and the cookie of a session there.
struct Site {
    place: Place,
    ours: Manager,
    other: Manager,
    cookie: String,
}

impl Site {
    async fn on(backend: Backend, config: Config) -> Self {
        let place = Place::new(backend);
        let open = || {
            Manager::builder()
                .url(&place.url)
                .config(config.clone())
                .open()
        };
        let (ours, other) = (open().await.unwrap(), open().await.unwrap());
        let mut site = Self {
            place,
            ours,
            other,
            cookie: "none=1".into(),
        };
        let visit = site.visit(&site.ours);
        let mut session = visit.session_mut().await.unwrap();
        session.login("ann").unwrap();
        session.commit().await.unwrap();
        let mut headers = HeaderMap::new();
        visit.finish(&mut headers);
        site.cookie = headers["set-cookie"]
            .to_str()
            .unwrap()
            .split(';')
            .take(1)
            .collect();
        site
    }

    fn visit(&self, server: &Manager) -> Visit {
        let request = Request::builder().header("cookie", &self.cookie).body(());
        server.visit(&request.unwrap().into_parts().0, None)
    }

    async fn lock(&self) -> Result<SessionMut, Error> {
        self.visit(&self.ours).session_mut().await
    }

    /// A request that has read the session, and so has nothing left to do but queue for its lock.
    async fn arrived(&self) -> Visit {
        let visit = self.visit(&self.ours);
        visit.session().await.unwrap();
        visit
    }

    /// The count as the other server sees it.
    async fn stored(&self) -> u32 {
        let session = self.visit(&self.other).session().await.unwrap();
        session.get("n").unwrap().unwrap_or(0)
    }
}

fn count_up(session: &mut SessionMut) -> u32 {
    let count = session.get("n").unwrap().unwrap_or(0) + 1;
    session.insert("n", count).unwrap();
    count
}

async fn increment(session: Result<SessionMut, Error>) -> Result<u32, Error> {
    let mut session = session?;
    let count = count_up(&mut session);
    let saved = session.commit().await?;
    assert_eq!(
        saved.get("n").unwrap(),
        Some(count),
        "a request sees its own write"
    );
    Ok(count)
}

/// Stops Tokio's clock until the result is dropped. A blocking task keeps it from skipping ahead.
fn stop_the_clock() -> mpsc::Sender<()> {
    time::pause();
    let (guard, dropped) = mpsc::channel();
    tokio::task::spawn_blocking(move || dropped.recv());
    guard
}

/// Lets those who wait queue up before the holder goes on.
async fn in_a_moment<T>(work: impl Future<Output = T>) -> T {
    yield_now().await;
    work.await
}

#[tokio::test]
async fn writers_share_round_trips_and_each_is_stored_before_it_returns() {
    let site = Site::on(Backend::Redis, Config::new()).await;
    let redis = site.place.redis.as_ref().unwrap();
    let _clock = stop_the_clock();
    let waiters = join_all((0..32).map(|_| site.arrived())).await;
    redis.cli("config resetstat");
    let write = async |visit: &Visit| {
        let count = increment(visit.session_mut().await).await.unwrap();
        assert!(site.stored().await >= count);
        count
    };
    let mut counts = join_all(waiters.iter().map(write)).await;
    counts.sort();
    assert_eq!(counts, Vec::from_iter(1..=32));
    let stats = redis.cli("info commandstats");
    let scripts = stats.split_once("cmdstat_evalsha:calls=").unwrap().1;
    let scripts: u32 = scripts.split(',').next().unwrap().parse().unwrap();
    assert!(
        scripts <= 16,
        "one at a time it takes 64 scripts, and it took {scripts}"
    );
    let theirs = site.visit(&site.other).session_mut().await;
    assert_eq!(increment(theirs).await.unwrap(), 33, "the lock is free");
}

#[tokio::test]
async fn a_slow_successor_holds_up_no_earlier_reply_and_keeps_other_servers_out() {
    for backend in [
        Backend::Sqlite,
        Backend::Redis,
        Backend::Valkey,
        Backend::Postgres,
    ] {
        let site = Site::on(backend, Config::new().lock_wait(Duration::from_millis(50))).await;
        let clock = stop_the_clock();
        let next = site.arrived().await;
        let first = site.lock().await;
        let (slow, first) = tokio::join!(next.session_mut(), in_a_moment(increment(first)));
        assert_eq!((first.unwrap(), site.stored().await), (1, 1));
        drop(clock);
        time::resume();
        let theirs = site.visit(&site.other).session_mut().await;
        assert!(matches!(theirs, Err(Error::LockTimeout)));
        assert_eq!(increment(slow).await.unwrap(), 2);
    }
}

#[tokio::test]
async fn a_logout_during_a_long_hold_keeps_the_waiters_out_of_the_session() {
    let site = Site::on(Backend::Sqlite, Config::new()).await;
    let _clock = stop_the_clock();
    let next = site.arrived().await;
    let first = site.lock().await;
    site.other.end_sessions_of("ann").await.unwrap();
    time::advance(Duration::from_millis(5)).await;
    let (next, first) = tokio::join!(next.session_mut(), in_a_moment(increment(first)));
    assert!(matches!(
        (first, next),
        (Err(Error::Ended), Err(Error::Ended))
    ));
}

#[tokio::test]
async fn a_logout_at_the_same_moment_is_not_undone() {
    let site = Site::on(Backend::Sqlite, Config::new()).await;
    let _clock = stop_the_clock();
    let waiters = join_all((0..4).map(|_| site.arrived())).await;
    let first = site.lock().await;
    site.other.end_sessions_of("ann").await.unwrap();
    let write = async |visit: &Visit| increment(visit.session_mut().await).await;
    let (rest, first) = tokio::join!(
        join_all(waiters.iter().map(write)),
        in_a_moment(increment(first))
    );
    assert!(
        rest.iter()
            .chain([&first])
            .all(|result| matches!(result, Err(Error::Ended)))
    );
    let session = site.visit(&site.other).session().await.unwrap();
    assert_eq!((session.user(), session.keys().count()), (None, 0));
}

#[tokio::test]
async fn a_failed_write_fails_every_request_that_has_seen_its_data() {
    let config = Config::new().store_timeout(Duration::from_millis(200));
    let site = Site::on(Backend::Sqlite, config).await;
    let clock = stop_the_clock();
    let (reader, writer, quitter) = (
        site.arrived().await,
        site.arrived().await,
        site.arrived().await,
    );
    let first = site.lock().await;
    let blocker = site.place.sqlite();
    blocker.execute_batch("BEGIN IMMEDIATE").unwrap();
    let read = async {
        let session = reader.session_mut().await?;
        assert_eq!(session.get("n").unwrap(), Some(1));
        session.commit().await.and(Ok(1))
    };
    let write = async { increment(writer.session_mut().await).await };
    let quit = async {
        quitter.session_mut().await?.discard().await;
        quitter.save().await.and(Ok(0))
    };
    let results = tokio::join!(read, write, quit, in_a_moment(increment(first)));
    for result in <[_; 4]>::from(results) {
        assert!(matches!(result, Err(Error::Store(_))), "{result:?}");
    }
    drop((blocker, clock));
    time::resume();
    assert_eq!(increment(site.lock().await).await.unwrap(), 1);
}

#[tokio::test]
async fn a_lock_that_nobody_takes_over_is_freed() {
    let config = Config::new().lock_wait(Duration::from_secs(2));
    let site = Site::on(Backend::Redis, config).await;
    let clock = stop_the_clock();
    let next = site.arrived().await;
    let mut first = Box::pin(increment(site.lock().await));
    let mut waiting = Box::pin(next.session_mut());
    assert!((&mut waiting).now_or_never().is_none() && (&mut first).now_or_never().is_none());
    drop(waiting);
    assert_eq!(first.await.unwrap(), 1);
    drop(clock);
    time::resume();
    let theirs = site.visit(&site.other).session_mut().await;
    assert_eq!(increment(theirs).await.unwrap(), 2);
}

#[tokio::test]
async fn waiters_are_told_at_once_of_a_record_that_is_gone() {
    // A store that is opened on a stopped clock works on this thread, so no write is made before it is awaited.
    let clock = stop_the_clock();
    let site = Site::on(
        Backend::Sqlite,
        Config::new().lock_wait(Duration::from_secs(1)),
    )
    .await;
    let waiters = [site.arrived().await, site.arrived().await];
    let mut first = Box::pin(increment(site.lock().await));
    let mut waiting = Box::pin(join_all(waiters.iter().map(Visit::session_mut)));
    assert!((&mut waiting).now_or_never().is_none() && (&mut first).now_or_never().is_none());
    site.place
        .sqlite()
        .execute_batch("DELETE FROM records")
        .unwrap();
    assert!(matches!(first.await, Err(Error::Ended)));
    drop(clock);
    time::resume();
    let results = waiting.await;
    assert!(
        results
            .iter()
            .all(|result| matches!(result, Err(Error::Ended))),
        "{results:?}"
    );
}

#[tokio::test]
async fn a_replacement_carries_the_writes_before_it() {
    let site = Site::on(Backend::Sqlite, Config::new()).await;
    let _clock = stop_the_clock();
    let next = site.arrived().await;
    let first = site.lock().await;
    let replace = async {
        let mut session = next.session_mut().await.unwrap();
        session.replace().unwrap();
        count_up(&mut session);
        session.commit().await.unwrap()
    };
    let (successor, first) = tokio::join!(replace, in_a_moment(increment(first)));
    assert_eq!((first.unwrap(), site.stored().await), (1, 1));
    assert_eq!(successor.get("n").unwrap(), Some(2));
}

/// Writers, readers, renewals and requests that give up, on both servers at once.
#[tokio::test(flavor = "multi_thread")]
async fn no_mix_of_requests_loses_or_repeats_a_write() {
    for backend in [Backend::Sqlite, Backend::Redis, Backend::Postgres] {
        let site = std::sync::Arc::new(Site::on(backend, Config::new()).await);
        let browse = |seed| {
            let site = site.clone();
            tokio::spawn(async move {
                let mut random = Rng::with_seed(seed);
                let mut counts = Vec::new();
                for _ in 0..60 {
                    let visit = site.visit(if seed < 12 { &site.ours } else { &site.other });
                    let mut session = visit.session_mut().await.unwrap();
                    match random.u8(..10) {
                        0 => drop(session.commit().await.unwrap()),
                        1 => session.discard().await,
                        2 => drop((count_up(&mut session), session)),
                        3 => {
                            session.renew();
                            drop(session);
                            visit.save().await.unwrap();
                        }
                        _ => counts.push(increment(Ok(session)).await.unwrap()),
                    }
                    visit.finish(&mut HeaderMap::new());
                }
                counts
            })
        };
        let counts = join_all((0..16).map(browse)).await;
        let mut counts: Vec<_> = counts.into_iter().flat_map(Result::unwrap).collect();
        counts.sort();
        assert_eq!(counts, Vec::from_iter(1..=site.stored().await));
    }
}

#[tokio::test]
async fn a_waiter_is_handed_the_data_without_asking_the_store() {
    for backend in [Backend::Sqlite, Backend::Redis, Backend::Postgres] {
        let site = Site::on(backend, Config::new()).await;
        let clock = stop_the_clock();
        let next = site.arrived().await;
        let mut first = Box::pin(increment(site.lock().await));
        let mut waiting = Box::pin(next.session_mut());
        assert!((&mut waiting).now_or_never().is_none() && (&mut first).now_or_never().is_none());
        // No other task has run since, so the store has heard nothing.
        let second = waiting.now_or_never().expect("it has been handed the lock");
        assert_eq!(increment(second).await.unwrap(), 2);
        assert_eq!((first.await.unwrap(), site.stored().await), (1, 2));
        drop(clock);
        time::resume();
        let theirs = site.visit(&site.other).session_mut().await;
        assert_eq!(increment(theirs).await.unwrap(), 3);
    }
}
