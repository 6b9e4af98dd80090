//! A handler that blocks its thread holds up nobody else.

use std::{
    sync::{Arc, Barrier},
    thread,
};

use axum::{Router, routing::post};
use futures_util::future::join_all;
use handstamp::{Config, Error, Manager, Session, SessionLayer, SessionMut};

use crate::support::{Backend, Browser, Place, runtime, secs};

on_every_store!(
    a_blocked_runtime_holds_up_no_other,
    a_blocked_worker_holds_up_no_other
);

/// Each of its further routes makes a store call and then blocks, between two meetings at the barrier.
async fn app(url: &str, barrier: &Arc<Barrier>) -> Browser {
    let config = Config::new().lock_lease(secs(2));
    let manager = Manager::builder()
        .url(url)
        .config(config)
        .open()
        .await
        .unwrap();
    let barrier = barrier.clone();
    let block = move || {
        barrier.wait();
        barrier.wait();
    };
    let [read, lock, write] = [(); 3].map(|()| block.clone());
    let lock = move |mut session: SessionMut| async move {
        lock();
        session.insert("n", 1)
    };
    let write = move |mut session: SessionMut| async move {
        session.insert("n", 2)?;
        session.commit().await?;
        write();
        Ok::<_, Error>(())
    };
    let routes = Router::new()
        .route("/read", post(move |_: Session| async move { read() }))
        .route("/lock", post(lock))
        .route("/write", post(write));
    Browser::of(
        probe::routes(None)
            .merge(routes)
            .layer(SessionLayer::new(manager)),
    )
}

async fn others_are_served(visitor: Browser) {
    let visit = async |number: u32| {
        let mut user = visitor.logged_in(&number.to_string()).await;
        assert_eq!(user.ok("POST /incr?k=n").await, "1");
        user.ok("POST /logout").await;
    };
    join_all((0..20).map(visit)).await;
}

/// As under actix-web. The runtime that has opened the store is gone, too.
async fn a_blocked_runtime_holds_up_no_other(backend: Backend) {
    let (place, barrier) = (Place::new(backend), Arc::new(Barrier::new(2)));
    let open = || runtime().block_on(app(&place.url, &barrier));
    let visitor = thread::scope(|scope| scope.spawn(open).join().unwrap());
    for line in ["POST /read", "POST /lock", "POST /write"] {
        let own = visitor.clone();
        let blocked = thread::spawn(move || {
            runtime().block_on(async { own.logged_in("ann").await.ok(line).await })
        });
        barrier.wait();
        others_are_served(visitor.clone()).await;
        if line == "POST /lock" {
            // Its lease must be extended meanwhile.
            thread::sleep(secs(3));
        }
        barrier.wait();
        blocked.join().unwrap();
    }
}

async fn a_blocked_worker_holds_up_no_other(backend: Backend) {
    let (place, barrier) = (Place::new(backend), Arc::new(Barrier::new(2)));
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    let server = builder.worker_threads(2).enable_all().build().unwrap();
    let (url, own) = (place.url.clone(), barrier.clone());
    let visitor = server
        .spawn(async move { app(&url, &own).await })
        .await
        .unwrap();
    for line in ["POST /read", "POST /lock", "POST /write"].repeat(5) {
        let blocked = server.spawn(visitor.logged_in("ann").await.send(line));
        let others = server.spawn(others_are_served(visitor.clone()));
        barrier.wait();
        let served = tokio::time::timeout(secs(30), others).await;
        barrier.wait();
        served.unwrap().unwrap();
        assert_eq!(blocked.await.unwrap().status, 200);
    }
    server.shutdown_background();
}
