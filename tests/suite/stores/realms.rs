//! Several managers on one store.

use handstamp::{Manager, SessionLayer, testing};

use crate::support::{Backend, Browser, Place, handstamp_ok};

on_every_store!(realms_never_meet);

async fn realms_never_meet(backend: Backend) {
    let place = Place::new(backend);
    let store = testing::open_store(&place.url).await.unwrap();
    let mut sites = Vec::new();
    for realm in [None, Some("shop"), Some("admin")] {
        let builder = realm
            .into_iter()
            .fold(Manager::builder(), |builder, name| builder.realm(name));
        let manager = builder.store(store.clone()).open().await.unwrap();
        let visitor = Browser::of(probe::routes(None).layer(SessionLayer::new(manager.clone())));
        sites.push((manager, visitor.logged_in("ann&remember=1").await));
    }
    for (index, (manager, user)) in sites.iter().enumerate() {
        let stats = manager.stats().await.unwrap();
        assert_eq!(
            (stats.sessions, stats.remember_keys, stats.unreadable),
            (1, 1, 0)
        );
        let [own] = &manager.sessions_of("ann").await.unwrap()[..] else {
            panic!("realm {index} lists another's login");
        };
        let (other, stranger) = &sites[(index + 1) % 3];
        let mut intruder = stranger.clone();
        intruder.jar = user.jar.clone();
        assert_eq!(intruder.me().await, "-");
        for handle in [own.handle(), own.login_handle().unwrap()] {
            assert!(!other.end_session(handle).await.unwrap());
        }
    }
    if backend != Backend::Memory {
        let ended = handstamp_ok(&place.url, "--realm shop sessions revoke --user ann");
        assert_eq!(
            (ended.trim(), &sites[1].1.me().await[..]),
            ("Ended 1 session.", "-")
        );
        sites.remove(1);
    }
    for (manager, user) in &mut sites {
        assert_eq!(user.ok("POST /incr?k=n").await, "1");
        assert_eq!(user.me().await, "ann");
        assert_eq!(manager.end_every_session().await.unwrap(), 1);
    }
}
