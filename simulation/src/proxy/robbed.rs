//! A history in which somebody has a copy of the owner's cookies, and tries all that he can to keep it working.

use std::cell::Cell;

use futures_util::future::try_join;

use super::{
    app::Page,
    jar::{Jar, Value},
    world::{Client, GRACE, Manner, Outcome, QUICK, Way, World, require},
};

/// A renewal, two grace periods, and the gaps between the owner's requests.
const FOUND_OUT: u64 = 900_000 + 2 * GRACE + 3 * 60_000;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Trick {
    None,
    IgnoresCookies,
    MakesSigns,
    /// He makes signs, and keeps their marks to himself.
    HidesMarks,
    DropsId,
    PosesAsPassenger,
    /// He puts the seals beside the ID of a session of his own.
    UsesOwnId,
}

const TRICKS: [Trick; 7] = [
    Trick::None,
    Trick::IgnoresCookies,
    Trick::MakesSigns,
    Trick::HidesMarks,
    Trick::DropsId,
    Trick::PosesAsPassenger,
    Trick::UsesOwnId,
];

/// From when the stolen values must no longer reach the app.
type Deadline = Cell<u64>;

impl World {
    async fn thief(&self, copy: &Jar) -> Result<(Client, Trick), String> {
        let (trick, mut jar) = (self.pick(&TRICKS), copy.clone());
        self.note(format!("the thief's trick is {trick:?}"));
        if matches!(trick, Trick::DropsId | Trick::UsesOwnId) {
            jar.drop_ours(str::is_empty);
        }
        if trick == Trick::UsesOwnId {
            let own = Client::new("thief", Manner::Browser, Jar::default());
            for _ in 0..self.pick(&[1, 2]) {
                self.send(&own, Page::View, QUICK).await?;
            }
            jar.0.extend(
                own.jar
                    .take()
                    .0
                    .into_iter()
                    .filter(|(_, cookie)| cookie.value.is_none()),
            );
        }
        let mut thief = Client::new(
            "thief",
            if trick == Trick::PosesAsPassenger {
                Manner::Script
            } else {
                Manner::Browser
            },
            jar,
        );
        thief.ignores_cookies.set(trick == Trick::IgnoresCookies);
        thief.device =
            (self.binds && trick != Trick::IgnoresCookies).then(crate::device::Device::new);
        Ok((thief, trick))
    }

    /// He keeps the stolen seals whatever the app sets, until a while after the deadline.
    async fn rob(&self, copy: &Jar, deadline: &Deadline) -> Outcome {
        let (thief, trick) = self.thief(copy).await?;
        let stolen = || {
            copy.0
                .iter()
                .filter(|(_, cookie)| cookie.value.is_some())
                .map(|(key, cookie)| (key.clone(), cookie.clone()))
        };
        let mut has_got_in = false;
        while self.time.now() < deadline.get().saturating_add(GRACE) {
            let signs = matches!(trick, Trick::MakesSigns | Trick::HidesMarks) && self.one_in(2);
            let seen = self
                .send(
                    &thief,
                    if signs {
                        Page::WrongPassword
                    } else {
                        Page::Admin
                    },
                    QUICK,
                )
                .await?;
            let is_in = stolen().any(|(_, cookie)| {
                cookie
                    .value
                    .is_some_and(|value| seen.shown.contains(&value))
            });
            has_got_in |= is_in;
            require(
                !is_in || seen.arrived < deadline.get(),
                "a thief is in after his time",
            )?;
            thief.jar.borrow_mut().0.extend(stolen());
            if trick == Trick::HidesMarks {
                thief
                    .jar
                    .borrow_mut()
                    .drop_ours(|name| name.starts_with("-m"));
            }
            self.time
                .pass(self.pick(&[1, 15, 400, 30_000, 110_000, 290_000]))
                .await;
        }
        self.count(if has_got_in {
            "thieves who got in at first"
        } else {
            "thieves who never got in"
        });
        Ok(())
    }

    /// The owner logs in or out, makes one more request, and leaves.
    async fn earlier_copy(&self, owner: &Client) -> Outcome {
        let (copy, deadline) = (owner.jar.borrow().clone(), Deadline::new(u64::MAX));
        let page = self.pick(&[
            Page::LogIn { remember: false },
            Page::LogIn { remember: true },
            Page::LogOut,
        ]);
        let owners_part = async {
            self.time
                .pass(self.pick(&[0, 5, 30, 1000, 100_000, 400_000]))
                .await;
            let way = || Way {
                back: Some(5),
                app: self.pick(&[1, 20, 3000]),
                ..self.way()
            };
            let second_click = async {
                if self.one_in(3) {
                    self.send(owner, page, way()).await.map(drop)
                } else {
                    Ok(())
                }
            };
            let (sign, ()) = try_join(self.send(owner, page, way()), second_click).await?;
            let mut next = self.send(owner, Page::View, QUICK).await?;
            for _ in 0..2 {
                if next.is_redirected {
                    next = self.send(owner, Page::View, QUICK).await?;
                }
            }
            // If the app has not seen the copied values at the sign, that has changed nothing about them.
            let is_meant = !sign.shown.is_empty();
            self.count(if is_meant {
                "copies from before a sign"
            } else {
                "signs that came without their cookies"
            });
            deadline.set(if is_meant {
                self.time.now() + GRACE
            } else {
                u64::MAX - 1
            });
            Ok(is_meant)
        };
        tokio::select! {
            biased;
            result = async { match owners_part.await { Ok(true) => std::future::pending().await, other => other.map(drop) } } => result,
            result = self.rob(&copy, &deadline) => result,
        }
    }

    /// The owner goes on working.
    async fn two_holders(&self, owner: &Client) -> Outcome {
        let (copy, deadline) = (
            owner.jar.borrow().clone(),
            Deadline::new(self.time.now() + FOUND_OUT),
        );
        let owners_part = async {
            while self.time.now() < deadline.get() {
                self.time.pass(self.pick(&[5, 20_000, 55_000])).await;
                self.send(
                    owner,
                    self.pick(&[Page::View, Page::View, Page::View, Page::Admin]),
                    QUICK,
                )
                .await?;
            }
            Ok(())
        };
        self.count("copies that were used beside their owner");
        try_join(owners_part, self.rob(&copy, &deadline))
            .await
            .map(drop)
    }

    /// An operator revokes while requests are under way. Nothing from before may work afterwards, however late it comes.
    async fn revocation(&self, owner: &Client) -> Outcome {
        let (mut jars, is_for_all) = (vec![owner.jar.borrow().clone()], self.one_in(2));
        let revoke = async {
            self.time.pass(self.pick(&[0, 3, 10, 40, 300])).await;
            let began = self.time.now();
            self.note(format!("a revocation begins, for all: {is_for_all}"));
            match is_for_all {
                true => self.manager().end_every_session().await,
                false => self.manager().end_sessions_of("ann").await,
            }
            .map_err(|error| error.to_string())?;
            self.note("it is done".into());
            Ok(began)
        };
        let pages = [self.page(), self.page()];
        let tabs = try_join(
            self.send(owner, pages[0], self.way()),
            self.send(owner, pages[1], self.way()),
        );
        let (began, (first, second)) = try_join(revoke, tabs).await?;
        // A login that comes afterwards makes the session hers again.
        let is_back = (pages.iter().zip([first, second]))
            .any(|(page, seen)| matches!(page, Page::LogIn { .. }) && seen.arrived >= began);
        jars.push(owner.jar.borrow().clone());
        let is_void =
            |value: &Value| value.arrived < began && (is_for_all || (value.is_logins && !is_back));
        for wait in [0, 1000, 4_000_000, 200_000_000, 1_000_000_000] {
            self.time.pass(wait).await;
            self.manager().collect_garbage(|_| {}).await.unwrap();
            for jar in &jars {
                let (thief, _) = self.thief(jar).await?;
                let seen = self.send(&thief, Page::Admin, QUICK).await?;
                if seen.sent.iter().any(is_void) {
                    self.count("revoked cookies that were tried");
                }
                require(
                    !seen.shown.iter().any(is_void),
                    "a revoked cookie has reached the app",
                )?;
            }
        }
        Ok(())
    }

    pub(super) async fn robbed(&self) -> Outcome {
        let scene = self.pick(&[0, 1, 2]);
        // Without our cookies, a client can only be revoked.
        let owner = self.owner(
            &[Manner::Browser, Manner::Script, Manner::KeepsNoneOfOurs]
                [..2 + usize::from(scene == 2)],
        );
        self.send(
            &owner,
            self.pick(&[Page::View, Page::LogIn { remember: true }]),
            QUICK,
        )
        .await?;
        for _ in 0..self.pick(&[0, 1, 3]) {
            self.time.pass(self.pick(&[10, 200_000, 950_000])).await;
            self.send(&owner, self.page(), QUICK).await?;
        }
        match scene {
            0 => self.earlier_copy(&owner).await,
            1 => self.two_holders(&owner).await,
            _ => self.revocation(&owner).await,
        }
    }
}
