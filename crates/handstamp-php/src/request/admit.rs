//! Finding the session that the present settings mean, and checking the request under them.

use handstamp_core::rules::{app_id::state::Protocol, csrf::redirect::Choices};
use std::rc::Rc;

use handstamp::{
    CsrfStatus, TokenKind,
    door::{Admitted, Arrival, HostedArrival},
};

use super::{
    host::{Php, Session},
    incoming::{self, Incoming},
    state::{NamedSession, Request},
};
use crate::{
    facts,
    failure::{Done, Failure},
    settings::{self, Setter, Setup},
    worker::SetupKey,
};

/// The path of the store that a session goes to, and who has chosen it.
fn store_of(setup_key: &SetupKey) -> (String, Setter) {
    let named = settings::current("handstamp.store");
    if !named.is_empty() {
        return (named, Setter::Operator);
    }
    // The app's save path is for its own handler.
    if setup_key.protocol == Protocol::Guard {
        return (facts::operators_save_path().trim().into(), Setter::Operator);
    }
    let configured = settings::current("session.save_path");
    // A subclass of `SessionHandler` can pass any path to its parent.
    let passed = setup_key.passed_path.as_deref().map(str::trim);
    match passed.filter(|&path| path != configured && !facts::is_fixed("session.save_path")) {
        Some(path) => (path.into(), Setter::script()),
        None => (configured, Setter::current()),
    }
}

impl Request {
    /// The setup for the settings as they stand.
    pub(super) async fn setup_for(
        &mut self,
        protocol: Protocol,
        https: bool,
    ) -> Result<Rc<Setup>, Failure> {
        let setup_key = SetupKey {
            protocol,
            passed_path: self.save_path.clone(),
            https,
        };
        self.worker()?.setup(setup_key, store_of).await
    }

    /// The same, with the cookie that this request needs.
    pub(super) async fn setup(&mut self, protocol: Protocol) -> Result<Rc<Setup>, Failure> {
        let (worker, https) = (
            self.worker()?,
            self.incoming.get_or_insert_with(Incoming::read).https,
        );
        let setup = self.setup_for(protocol, https).await?;
        let incoming = self.incoming.get_or_insert_with(Incoming::read);
        let is_apart = |name: &String| {
            self.stores_apart.contains(&setup.place.label) || incoming.cookie(name).is_some()
        };
        if setup.cookie_apart.as_ref().is_some_and(is_apart) {
            return worker.setup_apart(&setup.place, incoming.https).await;
        }
        Ok(setup)
    }

    pub(super) fn arrive(&mut self, setup: &Setup) -> Arrival {
        self.incoming
            .get_or_insert_with(Incoming::read)
            .arrive(setup, self.arrived.take())
    }

    /// Makes the session of the present name and store the current one. Each is checked for CSRF
    /// once, and again if it is started under other settings.
    pub(super) async fn admit(&mut self, protocol: Protocol) -> Done {
        self.hold_output();
        let setup = self.setup(protocol).await?;
        let came = |setup: &Setup| {
            (self.incoming.iter()).any(|incoming| incoming.cookie(setup.cookie()).is_some())
        };
        // One session under two cookies would be renewed in one of them, and the other taken for stolen.
        let is_same = |named: &NamedSession| {
            let own = named.setup();
            (&own.name, &own.place.url) == (&setup.name, &setup.place.url)
                && (own.cookie() == setup.cookie() || !(came(own) || came(&setup)))
        };
        self.current = self
            .sessions
            .iter()
            .position(is_same)
            .unwrap_or(self.sessions.len());
        let checked = self.named().map(|named| named.checked.clone());
        let is_checked = (checked.as_ref()).is_some_and(|(_, under)| under.csrf == setup.csrf);
        // A session that is open keeps its own settings, and these only check.
        let keeps_own = self
            .named()
            .is_some_and(|named| named.is_open() || Rc::ptr_eq(named.setup(), &setup));
        if is_checked && keeps_own {
            return Ok(());
        }
        let arrival = self.arrive(&setup);
        if let Some(named) = self.named().filter(|_| !keeps_own) {
            arrival.go_on_from(named.session.admitted());
        }
        if facts::is_web() && (keeps_own || !self.output.is_held()) {
            // A remember-me key must not be spent on a reply that cannot carry its successor.
            arrival.passive();
        }
        let admitted = match is_checked || !facts::is_web() {
            true => arrival.admit_unchecked(),
            false => match arrival.admit_at_once() {
                Ok(admitted) => admitted,
                Err(arrival) => self.check(arrival, &setup, keeps_own).await?,
            },
        };
        // PHP has freed `$_POST` by the time of a reply.
        if !is_checked && admitted.settings().csrf.protects(TokenKind::Get) {
            admitted.note_choices(Choices {
                form: facts::posted_values(),
                stored: Vec::new(),
            });
        }
        let status = admitted.csrf_status();
        if let CsrfStatus::Invalid(reason) = status
            && setup.csrf_level > 0
            && !setup.options.is_watching
            && checked.is_none_or(|(earlier, _)| earlier != status)
        {
            let message = format!("The request failed the CSRF check: {}", reason.as_str());
            self.effects.raise(setup.csrf_level, message);
        }
        let host = Php(setup.clone());
        let Some(named) = self.named() else {
            self.sessions.push(NamedSession {
                session: Session::new(host, admitted),
                checked: (status, setup),
                has_regenerated: false,
            });
            return Ok(());
        };
        if !keeps_own {
            named.session.go_on_under(host, admitted);
        }
        if !is_checked {
            named.checked = (status, setup);
        }
        Ok(())
    }

    /// The check that may need the request's form, and its session.
    async fn check(
        &mut self,
        arrival: Arrival,
        setup: &Setup,
        keeps_own: bool,
    ) -> Result<Admitted, Failure> {
        let mut form = incoming::form(&arrival, setup);
        // The page has one field for all of its sessions, which is named as the first one says.
        if arrival.fields()[0].is_some() && form.token.is_none() {
            let mut earlier = (self.sessions[..self.current].iter())
                .map(|named| named.setup().manager.settings());
            form.token =
                earlier.find_map(|settings| incoming::form_field(&settings.csrf.name, settings));
        }
        let (exit, error) = match arrival.admit_with(form).await {
            Ok(admitted) => return Ok(admitted),
            Err(refused) => refused,
        };
        exit.count_failure(&error);
        match self.named() {
            None => self.refused = Some(exit),
            Some(named) if !keeps_own => exit.give_back(named.session.admitted()),
            Some(_) => {}
        }
        Err(error.into())
    }
}
