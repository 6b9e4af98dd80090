//! A history in which nobody steals. The app must get what it would get without the proxy.

use futures_util::future::{try_join, try_join_all};
use http::header::SET_COOKIE;

use super::{
    app::Page,
    world::{Client, Manner, Outcome, QUICK, Way, World, require},
};
use crate::device::Device;

impl World {
    pub(super) fn owner(&self, manners: &[Manner]) -> Client {
        let manner = self.pick(manners);
        self.note(format!("the owner is a {manner:?}"));
        Client {
            device: (self.binds && manner == Manner::Browser).then(Device::new),
            ..Client::new("owner", manner, Default::default())
        }
    }

    pub(super) fn page(&self) -> Page {
        let usual = [
            Page::View,
            Page::View,
            Page::View,
            Page::Admin,
            Page::Picture,
            Page::Save,
        ];
        let signs = [
            Page::LogIn { remember: false },
            Page::LogIn { remember: true },
            Page::LogOut,
            Page::WrongPassword,
        ];
        if self.one_in(5) {
            self.pick(&signs)
        } else {
            self.pick(&usual)
        }
    }

    /// A request reaches the proxy within a grace period, and an app may take much longer.
    pub(super) fn way(&self) -> Way {
        Way {
            there: self.pick(&[0, 1, 5, 30, 30, 200, 4000]),
            app: self.pick(&[0, 1, 3, 20, 20, 300, 3000, 40_000, 1_200_000]),
            back: (!self.one_in(12)).then(|| self.pick(&[0, 1, 5, 30, 200])),
        }
    }

    async fn look(&self, client: &Client, page: Page, way: Way) -> Outcome {
        let seen = self.send(client, page, way).await?;
        if self.has_lost_id.get() {
            return Ok(());
        } else if !seen.is_redirected && !seen.sent.is_empty() {
            self.count("honest requests whose cookies were checked");
        }
        require(
            seen.is_redirected
                || seen
                    .sent
                    .iter()
                    .all(|value| value.is_late || seen.shown.contains(value)),
            "the app has missed a cookie of an honest client",
        )
    }

    /// Several tabs at once. A page may be asked for twice, as by a double click.
    async fn burst(&self, owner: &Client) -> Outcome {
        let (mut page, mut may_lengthen) = (self.page(), false);
        let tabs = (0..self.pick(&[1, 1, 2, 3, 6])).map(|_| {
            page = if self.one_in(4) { page } else { self.page() };
            may_lengthen |= page == Page::LogIn { remember: true };
            let (page, way, wait) = (page, self.way(), self.pick(&[0, 0, 2, 50, 700, 20_000]));
            async move {
                self.time.pass(wait).await;
                self.look(owner, page, way).await
            }
        });
        let (tabs, before) = (tabs.collect::<Vec<_>>(), owner.jar.borrow().lifetime());
        let is_race = tabs.len() > 1;
        try_join_all(tabs).await?;
        // If a reply has overtaken the one that makes the session last, the next one mends that.
        if is_race && (may_lengthen || owner.jar.borrow().lifetime() != before) {
            self.look(owner, Page::Admin, QUICK).await?;
        }
        Ok(())
    }

    /// The browser's very first request is so slow that another has begun a session, which has come back.
    async fn overtaken_first_request(&self, owner: &Client) -> Outcome {
        let others = async {
            self.time.pass(self.pick(&[5, 500])).await;
            self.look(owner, Page::Save, QUICK).await?;
            self.look(owner, Page::Admin, QUICK).await
        };
        try_join(
            self.look(
                owner,
                Page::View,
                Way {
                    app: 40_000,
                    ..QUICK
                },
            ),
            others,
        )
        .await?;
        self.has_lost_id.set(false);
        self.look(owner, Page::Admin, QUICK).await
    }

    async fn forge(&self, owner: &Client) -> Outcome {
        let before = owner.jar.borrow().for_path("/page", self.time.now());
        let seen = self.send(owner, Page::Forged, QUICK).await?;
        let is_set = |name: &str| {
            (seen.reply.get_all(SET_COOKIE).iter())
                .any(|line| line.as_bytes().starts_with(format!("{name}=").as_bytes()))
        };
        self.count("forged requests");
        require(seen.shown.is_empty(), "a forged request has kept a cookie")?;
        require(
            !before
                .iter()
                .any(|(name, it)| it.value.is_some() && is_set(name)),
            "a forged request has changed a cookie",
        )
    }

    pub(super) async fn honest(&self) -> Outcome {
        let owner = self.owner(&[
            Manner::Browser,
            Manner::Browser,
            Manner::Browser,
            Manner::Script,
            Manner::KeepsNoneOfOurs,
        ]);
        if self.one_in(4) {
            self.overtaken_first_request(&owner).await?;
        }
        let mut passenger = None;
        for _ in 0..12 {
            self.burst(&owner).await?;
            if self.has_lost_id.take() {
                self.note("the owner clears her cookies".into());
                owner.jar.take();
            }
            self.time
                .pass(self.pick(&[
                    0,
                    10,
                    2000,
                    61_000,
                    200_000,
                    320_000,
                    620_000,
                    950_000,
                    7_000_000,
                    100_000_000,
                ]))
                .await;
            match self.pick(&[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11]) {
                0 => {
                    self.note("the browser restarts".into());
                    owner.jar.borrow_mut().restart();
                }
                1 => _ = self.manager().rotate_sealing_key().await.unwrap(),
                2 => _ = self.proxies[1].look_after_keys().await.unwrap(),
                3 => _ = self.manager().collect_garbage(|_| {}).await.unwrap(),
                4 if owner.manner.get() == Manner::Browser => self.forge(&owner).await?,
                5 if owner.manner.get() == Manner::Browser => {
                    passenger = Some(Client::new(
                        "aria2",
                        Manner::Script,
                        owner.jar.borrow().clone(),
                    ))
                }
                6 if owner.manner.get() == Manner::Script => owner.ignores_cookies.set(true),
                _ => {}
            }
            if let Some(passenger) = passenger.as_ref().filter(|_| self.one_in(3)) {
                self.count("requests of passengers");
                self.send(passenger, self.pick(&[Page::View, Page::Admin]), QUICK)
                    .await?;
            }
        }
        let is_plain = |bytes: &[u8]| memchr::memmem::find(bytes, b"plain-").is_some();
        require(
            !self
                .store
                .contents()
                .iter()
                .any(|(head, data, _)| is_plain(head) || is_plain(data)),
            "the store has an app's cookie",
        )?;
        require(!self.has_alarm(), "an honest client is accused")
    }
}
