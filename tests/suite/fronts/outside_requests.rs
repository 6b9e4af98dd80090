//! Sessions that are used outside a request: by a long-lived connection, or through `Manager::change_session`.

use axum::{Router, routing::get};
use handstamp::{Absence, Error, Session};
use tokio::sync::mpsc;

use crate::support::{Backend, Backend::Memory, Story, shown};

on_every_store!(
    a_connection_lives_by_what_it_does,
    another_sessions_data_can_be_changed
);

async fn a_connection_lives_by_what_it_does(backend: Backend) {
    let (sender, mut sessions) = mpsc::unbounded_channel();
    let connect = async move |session: Session| sender.send(session).unwrap();
    let story = Story::on(backend).await;
    let mut user = story
        .browser_with(Router::new().route("/connect", get(connect)))
        .logged_in("ann")
        .await;
    user.ok("GET /connect").await;
    let mut socket = sessions.recv().await.unwrap();
    for count in 0..6 {
        story.pass(600);
        let mut locked = socket.lock().await.unwrap();
        locked.insert("n", count).unwrap();
        locked.commit().await.unwrap();
    }
    // The page keeps it alive for longer than the connection's own copy would last.
    for _ in 0..4 {
        story.pass(600);
        user.me().await;
    }
    socket.lock().await.unwrap().discard().await;
    for expected in [
        "Some(\"ann\") Some(5)",
        "Some(\"ann\") Some(5)",
        "None None",
    ] {
        story.pass(600);
        socket.refresh().await.unwrap();
        assert_eq!(shown(&socket), expected, "reading is no activity");
    }
    assert_eq!(socket.absence(), Some(Absence::Expired));
}

async fn another_sessions_data_can_be_changed(backend: Backend) {
    let story = Story::on(backend).await;
    let mut user = story.browser().logged_in("ann").await;
    let first = user.ok("GET /handle").await.parse().unwrap();
    let login = user.ok("GET /login-handle").await.parse().unwrap();
    let set = |handle, role: &'static str| {
        story
            .manager
            .change_session(handle, move |session| session.insert("role", role))
    };
    let writer = story.slow(&user, "POST").await;
    let (changed, written) = tokio::join!(set(first, "guest"), writer);
    assert_eq!((changed.unwrap(), written.status), (true, 200));
    assert_eq!(
        [
            user.ok("GET /get?k=role").await,
            user.ok("GET /get?k=slow").await
        ],
        ["guest", "done"]
    );
    user.ok("POST /replace").await;
    for (handle, role) in [(first, "reader"), (login, "none")] {
        assert!(set(handle, role).await.unwrap());
        assert_eq!(user.ok("GET /get?k=role").await, role);
    }
    let takeover = story
        .manager
        .change_session(login, |session| session.login("eve"));
    assert!(matches!(takeover.await, Err(Error::ReplySent)));
    story.pass(1799);
    assert!(set(login, "late").await.unwrap());
    story.pass(1);
    assert!(!set(login, "later").await.unwrap(), "it was no activity");
}

#[tokio::test]
async fn a_logout_over_an_old_connection_accuses_nobody() {
    let (sender, mut sessions) = mpsc::unbounded_channel();
    let connect = async move |session: Session| sender.send(session).unwrap();
    let story = Story::on(Memory).await;
    let mut phone = story.browser().logged_in("ann").await;
    let mut laptop = story
        .browser_with(Router::new().route("/connect", get(connect)))
        .logged_in("ann&remember=1")
        .await;
    laptop.restart();
    laptop.ok("GET /connect").await;
    for _ in 0..4 {
        story.pass(200);
        laptop.me().await;
    }
    sessions.recv().await.unwrap().logout().await.unwrap();
    assert_eq!([laptop.me().await, phone.me().await], ["-", "ann"]);
}
