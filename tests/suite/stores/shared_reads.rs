//! Concurrent requests that read from SQLite in one transaction.

use std::time::Duration;

use axum::http::Request;
use futures_util::{FutureExt, future::join_all};
use handstamp::{Handle, Manager, SessionLayer};
use tokio::{task::coop::unconstrained, time};

use crate::support::{Backend, Browser, Place};

#[tokio::test]
async fn each_read_gets_its_own_session_whatever_becomes_of_the_others() {
    let place = Place::new(Backend::Sqlite);
    let manager = Manager::builder().url(&place.url).open().await.unwrap();
    let visitor = Browser::of(probe::routes(None).layer(SessionLayer::new(manager.clone())));
    let users: Vec<_> = (0..100).map(|number| format!("user{number}")).collect();
    let browsers = join_all(users.iter().map(|user| visitor.logged_in(user))).await;
    let read = |browser: &Browser| {
        let cookies = browser
            .jar
            .iter()
            .map(|(name, value)| format!("{name}={value};"));
        let request = Request::builder().header("cookie", cookies.collect::<String>());
        let visit = manager.visit(&request.body(()).unwrap().into_parts().0, None);
        let user = async move { visit.session().await.unwrap().user().unwrap().to_owned() };
        Box::pin(unconstrained(user))
    };
    time::pause();
    time::advance(Duration::from_millis(1)).await;
    let alone = read(&browsers[0]).now_or_never();
    assert_eq!(
        alone.as_ref(),
        Some(&users[0]),
        "a quiet server reads at once"
    );

    let mut reads: Vec<_> = browsers.iter().map(read).zip(&users).collect();
    for (read, _) in &mut reads {
        assert_eq!(
            read.now_or_never(),
            None,
            "a busy one lets the others come first"
        );
    }
    // One is cancelled, and one is never polled again. The runtime runs no task either.
    drop(reads.remove(0));
    let _stalled = reads.remove(0);
    for (read, user) in reads.into_iter().rev() {
        assert_eq!(read.now_or_never().as_ref(), Some(user));
    }
}

#[tokio::test]
async fn a_thread_outside_the_runtime_reads_at_once_on_a_busy_server() {
    let place = Place::new(Backend::Sqlite);
    // The store starts its clock an hour ahead, so for a plain thread no time passes between reads.
    time::pause();
    time::advance(Duration::from_secs(3600)).await;
    time::resume();
    let manager = Manager::builder().url(&place.url).open().await.unwrap();
    let read = move || manager.session(Handle::from_bytes([1; 32])).now_or_never();
    let found = std::thread::spawn(read).join().unwrap();
    assert!(matches!(found, Some(Ok(None))));
}
