//! Finding the session that the present settings mean, and checking the request under them.

use handstamp::pipeline::rarely;
use handstamp_core::rules::app_id::state::Protocol;
use std::rc::Rc;

use handstamp::{CsrfStatus, TokenKind, pipeline::Exchange};
use handstamp_core::rules::redirect::Choices;

use super::{
    host::{Php, Session},
    incoming::{self, Incoming},
    state::{Request, Slot},
};
use crate::{
    facts,
    failure::{Done, Failure},
    settings::{self, Setter, Setup},
    worker::Asker,
};

/// The path of the store that a session goes to, and who has chosen it.
fn store_of(asker: &Asker) -> (String, Setter) {
    let named = settings::current("handstamp.store");
    if !named.is_empty() {
        return (named, Setter::Operator);
    }
    // The app's save path is for its own handler.
    if asker.protocol == Protocol::Guard {
        return (facts::operators_save_path().trim().into(), Setter::Operator);
    }
    let configured = settings::current("session.save_path");
    // A subclass of `SessionHandler` can pass any path to its parent.
    let passed = asker.passed_path.as_deref().map(str::trim);
    match passed.filter(|&path| path != configured && !facts::is_fixed("session.save_path")) {
        Some(path) => (path.into(), Setter::script()),
        None => (configured, Setter::current()),
    }
}

impl Request {
    pub(super) async fn setup(&mut self, protocol: Protocol) -> Result<Rc<Setup>, Failure> {
        let worker = self.worker()?;
        let incoming = self.incoming.get_or_insert_with(Incoming::read);
        let asker = Asker {
            protocol,
            passed_path: self.save_path.clone(),
            https: incoming.https,
        };
        let setup = worker.setup(asker, store_of).await?;
        let is_apart = |name: &String| {
            self.stores_apart.contains(&setup.place.label) || incoming.cookie(name).is_some()
        };
        if setup.cookie_apart.as_ref().is_some_and(is_apart) {
            return rarely(|| worker.setup_apart(&setup.place, incoming.https)).await;
        }
        Ok(setup)
    }

    pub(super) fn exchange(&mut self, setup: &Setup) -> Exchange {
        self.incoming
            .get_or_insert_with(Incoming::read)
            .exchange(setup)
    }

    /// Makes the session of the present name and store the current one. Each is checked for CSRF
    /// once, and again if it is started under other settings.
    pub(super) async fn admit(&mut self, protocol: Protocol) -> Done {
        self.watch();
        let setup = self.setup(protocol).await?;
        let came = |setup: &Setup| {
            (self.incoming.iter()).any(|incoming| incoming.cookie(setup.cookie()).is_some())
        };
        // One session under two cookies would be renewed in one of them, and the other taken for stolen.
        let is_same = |slot: &Slot| {
            let own = slot.setup();
            (&own.name, &own.place.url) == (&setup.name, &setup.place.url)
                && (own.cookie() == setup.cookie() || !(came(own) || came(&setup)))
        };
        self.current = self
            .slots
            .iter()
            .position(is_same)
            .unwrap_or(self.slots.len());
        let exchange = self.seat(&setup);
        let checked = self.slot().and_then(|slot| slot.checked.take());
        if let Some(slot) = self.slot()
            && checked
                .as_ref()
                .is_some_and(|(_, under)| under.csrf == setup.csrf)
        {
            slot.checked = checked;
            return Ok(());
        }
        // PHP has freed `$_POST` by the time of a reply.
        if exchange.settings().csrf.protects(TokenKind::Get) {
            exchange.note_choices(Choices {
                form: facts::posted_values(),
                stored: Vec::new(),
            });
        }
        let status = if !facts::is_web() {
            CsrfStatus::Disabled
        } else if let Some(status) = exchange.admit_at_once() {
            status
        } else {
            let mut form = incoming::form(&exchange);
            // The page has one field for all of its sessions, which is named as the first one says.
            if exchange.token_field().is_some() && form.token.is_none() {
                let mut earlier = self.slots[..self.current]
                    .iter()
                    .map(|slot| slot.setup().manager.settings());
                form.token = earlier
                    .find_map(|settings| incoming::form_field(&settings.csrf.name, settings));
            }
            rarely(|| exchange.admit(form)).await?
        };
        if let CsrfStatus::Invalid(reason) = status
            && setup.csrf_level > 0
            && !setup.options.is_watching
            && checked.is_none_or(|(earlier, _)| earlier != status)
        {
            let message = format!("The request failed the CSRF check: {}", reason.as_str());
            self.effects.raise(setup.csrf_level, message);
        }
        if let Some(slot) = self.slot() {
            slot.checked = Some((status, setup));
        }
        Ok(())
    }

    /// Puts the current session under these settings. One that is open keeps its own, and these only check.
    fn seat(&mut self, setup: &Rc<Setup>) -> Exchange {
        if let Some(slot) = self.slot().filter(|slot| Rc::ptr_eq(slot.setup(), setup)) {
            return slot.session.exchange().clone();
        }
        let (host, exchange) = (Php(setup.clone()), self.exchange(setup));
        let is_seated = !self.slot().is_some_and(|slot| slot.is_open());
        match self.slot() {
            None => self.slots.push(Slot {
                session: Session::new(host, exchange.clone()),
                checked: None,
                has_regenerated: false,
            }),
            Some(slot) if is_seated => slot.session.go_on_under(host, exchange.clone()),
            Some(_) => {}
        }
        if facts::is_web() && !(is_seated && self.output.is_held()) {
            // A remember-me key must not be spent on a reply that cannot carry its successor.
            exchange.visit().passive();
        }
        exchange
    }
}
