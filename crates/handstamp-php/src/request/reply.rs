//! Taking the script's reply through the door.

use std::time::Duration;

use bytes::Bytes;
use handstamp::{
    Cache, TokenKind,
    door::{Exit, HostedExit, PageSource, Rewrite, Saved, Wait},
};
use handstamp_core::{
    header::cache,
    html::{self, Eligibility},
    rules::csrf::redirect::Choices,
};
use http::{HeaderMap, HeaderValue, header};

use super::{
    binding,
    compression::Codec,
    cookies, headers,
    output::Output,
    state::{NamedSession, Request, Stage},
};
use crate::{effects::Effect, facts, settings};
use http::StatusCode;

/// Why what is held must leave.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Release {
    Flush,
    /// The web server is about to add to the reply itself, so nothing may stay behind.
    Drain,
    /// The script can print no more.
    End,
    /// The script has ended.
    Exit,
}

/// What the script has printed so far.
struct Printed {
    bytes: Bytes,
    is_all: bool,
}

impl PageSource for Printed {
    async fn whole(&mut self, _: Wait) -> Option<Bytes> {
        self.is_all.then(|| self.bytes.clone())
    }
}

/// The start of the body, and what becomes of the rest.
type Prepared = Result<(Saved, Vec<u8>, Output), (Exit, handstamp::Error)>;

async fn rewrite(
    exit: Exit,
    status: StatusCode,
    headers: &mut HeaderMap,
    printed: Printed,
) -> Prepared {
    let is_packed = |_: &&HeaderValue| {
        html::eligibility(status, headers, Cache::Off) == Eligibility::Compressed
            && exit.may_rewrite()
    };
    let mut codec = headers
        .get(header::CONTENT_ENCODING)
        .filter(is_packed)
        .and_then(Codec::of);
    let text = codec
        .as_mut()
        .and_then(|codec| codec.unpack(&printed.bytes));
    codec.take_if(|_| text.is_none());
    let coding = codec
        .as_ref()
        .and_then(|_| headers.remove(header::CONTENT_ENCODING));
    let mut page = Printed {
        bytes: text.map_or(printed.bytes.clone(), Bytes::from),
        ..printed
    };
    let (saved, rewrite) = exit.save(status, headers, &mut page).await?;
    headers.extend(coding.map(|coding| (header::CONTENT_ENCODING, coding)));
    Ok(match rewrite {
        Rewrite::None => (saved, printed.bytes.into(), Output::Passing),
        Rewrite::Whole(text) => {
            let body = pack(&mut codec, text, true);
            if let Some(length) = headers.get_mut(header::CONTENT_LENGTH) {
                *length = body.len().into();
            }
            (saved, body, Output::Passing)
        }
        Rewrite::Stream(mut stream) => (
            saved,
            pack(&mut codec, stream.write(&page.bytes), false),
            Output::Rewriting(stream, codec),
        ),
    })
}

fn pack(codec: &mut Option<Codec>, text: Vec<u8>, is_last: bool) -> Vec<u8> {
    match codec {
        Some(codec) => codec.pack(&text, is_last),
        None => text,
    }
}

impl Request {
    /// Takes the script's output, and says whether `release` must follow.
    pub(crate) fn print(&mut self, bytes: &[u8]) -> bool {
        self.output.write(bytes, &mut self.effects);
        self.output.is_due()
    }

    /// PHP is about to send its first output. With nothing to wait for, it may.
    pub(crate) async fn headers_are_due(&mut self) {
        if !self.output.is_held() || self.sessions.iter().any(NamedSession::is_open) {
            return;
        }
        let headers = headers::of_script();
        if html::eligibility(headers::status(&headers), &headers, Cache::Off) == Eligibility::No {
            self.send_headers(headers, Release::Flush).await;
            self.release(Release::Flush).await;
        }
    }

    /// Closes what is still open, and sends what is held.
    pub(crate) async fn end(&mut self) {
        self.upload = None;
        for index in 0..self.sessions.len() {
            if self.is_refused() {
                self.sessions[index].session.give_up().await;
            } else if let Err(error) = self.sessions[index].session.close().await {
                self.fail(error.into(), Stage::Replying);
            }
        }
        self.release(Release::Exit).await;
        // A lock that a failure left behind is freed by a task, which needs the runtime driven.
        if self.is_refused() {
            self.sessions.clear();
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    /// Sends the headers and what is held.
    pub(crate) async fn release(&mut self, why: Release) {
        if matches!(self.output, Output::Held(_) | Output::Replaced(_)) {
            self.send_headers(headers::of_script(), why).await;
        }
        if let Output::Rewriting(page, codec) = &mut self.output {
            let held = match why {
                Release::Flush => Vec::new(),
                Release::Drain => page.drain(),
                Release::End | Release::Exit => page.end(),
            };
            self.effects.send(pack(codec, held, why >= Release::End));
            // C sends the token only once this call has returned.
            if page.owes_session() {
                page.keep_promise().await;
            }
            if why >= Release::End {
                self.output = Output::Passing;
            }
        }
        if matches!(self.output, Output::Passing) {
            self.effects.add(Effect::PassOutput);
        }
    }

    async fn send_headers(&mut self, script: HeaderMap, why: Release) {
        let mut headers = script.clone();
        let sessions = self.sessions.iter().map(|named| named.session.admitted());
        let exit = Exit::of_all(sessions, self.refused.take());
        let has_sessions = exit.has_sessions();
        let mut body = Vec::new();
        let saved = if let Output::Held(held) = &mut self.output {
            let bytes = Bytes::from(std::mem::take(held));
            // A script that states its length and flushes has said all, and may go on working.
            let is_stated = |length: &HeaderValue| *length == bytes.len().to_string();
            let is_all =
                why >= Release::End || script.get(header::CONTENT_LENGTH).is_some_and(is_stated);
            match self
                .prepare(exit, &mut headers, Printed { bytes, is_all }, why)
                .await
            {
                Ok((saved, start, output)) => {
                    (body, self.output) = (start, output);
                    Ok(saved)
                }
                Err((exit, error)) => {
                    self.fail(error.into(), Stage::Replying);
                    Err(exit)
                }
            }
        } else {
            Err(exit)
        };
        let saved = match saved {
            Ok(saved) => saved,
            Err(exit) => exit.refuse(false).await,
        };
        if let Output::Replaced(refusal) = &mut self.output {
            let (head, text) = std::mem::take(&mut **refusal).into_parts();
            self.output = Output::Muted;

            headers = head.headers;
            body = text.into();
            for line in self
                .sessions
                .iter()
                .flat_map(|named| cookies::of_stored(&named.session, &script))
            {
                headers.append(header::SET_COOKIE, line.clone());
            }
            self.effects.status(head.status);
        }
        if let Some(incoming) = &self.incoming {
            (self.sessions.iter())
                .for_each(|named| cookies::reconcile(&named.session, incoming, &mut headers));
        }
        // PHP's cache limiter has set the rest.
        if has_sessions && headers.contains_key(header::CACHE_CONTROL) {
            cache::apply(&mut headers, Cache::NoCache, cache::BY_COOKIE);
        }
        for session in self
            .sessions
            .iter()
            .map(|named| named.session.admitted())
            .filter(|session| session.settings().binding.is_some())
        {
            session.suggest_binding_path(binding::default_path());
        }
        saved.finish(&mut headers);
        headers::change(&script, &headers, &mut self.effects);
        self.effects.add(Effect::SendHeaders);
        self.effects.send(body);
    }

    async fn prepare(
        &mut self,
        exit: Exit,
        headers: &mut HeaderMap,
        printed: Printed,
        why: Release,
    ) -> Prepared {
        for named in &mut self.sessions {
            // Once the headers have left, PHP starts a session only if it sends no cookies.
            let may_log_in = why != Release::Exit
                && (named.is_open() || !facts::status().uses_cookies)
                && !settings::current("handstamp.user_key").is_empty()
                && !cache::is_public(headers, Cache::Off);
            if let Err(error) = named.session.before_reply(may_log_in).await {
                return Err((exit, error));
            }
        }
        let status = headers::status(headers);
        if status.is_redirection() {
            let has_tokens = |named: &&NamedSession| {
                named
                    .setup()
                    .manager
                    .settings()
                    .csrf
                    .protects(TokenKind::Get)
            };
            for named in self.sessions.iter().filter(has_tokens) {
                named.session.admitted().note_choices(Choices {
                    form: Vec::new(),
                    stored: named.session.state().first_read.iter().cloned().collect(),
                });
            }
        }
        match exit.leave_at_once(status, headers) {
            Ok(saved) => Ok((saved, printed.bytes.into(), Output::Passing)),
            Err(exit) => rewrite(exit, status, headers, printed).await,
        }
    }
}
