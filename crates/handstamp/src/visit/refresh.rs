//! Carrying out the answer to a browser that registers its key, or asks for a proof.

use bytes::Bytes;
use handstamp_core::{
    plan::Retention,
    rules::binding::refresh::{Answer, Fault, Question},
};
use http::{HeaderMap, Response};

use super::Visit;
use crate::{Error, Event};

impl Visit {
    /// The reply, if this request is a browser's registration of its key or asks for a proof. An adapter
    /// for another framework calls it first, with the request's headers, and then needs no other step.
    pub async fn answer_binding(&self, headers: &HeaderMap) -> Option<Response<String>> {
        let rules = (self.settings().binding.as_ref()).filter(|_| self.is_for_binding())?;
        let path = self.state().binding_path.clone();
        let question = Question {
            rules,
            request: &self.0.request,
            headers,
            path: path.as_deref(),
        };
        Some(
            Box::pin(self.answer(question))
                .await
                .unwrap_or_else(|error| {
                    error.log(Some(self.path()), self.settings().front);
                    error.render(crate::refusal::Form::accepted(&self.0.request.accept))
                }),
        )
    }

    async fn answer(&self, question: Question<'_>) -> Result<Response<String>, Error> {
        let mut run = self.run();
        run.facts.sees_every_app = true;
        let (fault, reply) = match run.ask(|facts| question.answer(facts)).await? {
            Answer::Reply(reply) => return Ok(reply),
            Answer::Unreadable(handle, damage) => return Err(Error::unreadable(handle)(damage)),
            Answer::Refusal(fault, reply) => (fault, reply),
            Answer::Registration(device, reply) => {
                let (handle, retention) = (device.secret.name(), Retention::until(device.expires));
                let record = (*device).into();
                match self
                    .manager()
                    .create(handle, &record, Bytes::new(), retention)
                    .await?
                {
                    Some(_) => return Ok(reply),
                    None => (Fault::NotOffered, Fault::NotOffered.reply()),
                }
            }
        };
        let reason = fault.as_str();
        self.manager()
            .emit(Event::BindingRefused { reason }, Some(self.path()));
        Ok(reply)
    }
}
