//! Reading the start of a request's form.

use handstamp_core::csrf::{BodyScanner, Reach, TokenFilter};

/// What matters in a request's form. It has no `Debug`: both are secrets.
#[derive(Default)]
pub struct Form {
    /// The CSRF token.
    pub token: Option<String>,
    /// The session ID.
    pub id: Option<String>,
    /// All values near its start, if a redirect's target may be among them.
    pub values: Vec<String>,
}

/// Takes a body's first chunks, and gives them back without the rewriter's field.
pub struct FormReader {
    token: Option<String>,
    id: Option<String>,
    scanner: Option<BodyScanner>,
    filter: Option<(TokenFilter, Reach)>,
    filtered: Vec<u8>,
}

impl FormReader {
    /// A reader that looks for the token and the ID under these names, within `limit` bytes.
    pub fn new(content_type: &[u8], token: Option<&str>, id: Option<&str>, limit: usize) -> Self {
        let names: Vec<_> = token.into_iter().chain(id).collect();
        let scanner = (!names.is_empty()).then(|| BodyScanner::new(content_type, &names, limit));
        Self {
            token: token.map(Into::into),
            id: id.map(Into::into),
            scanner: scanner.flatten(),
            filter: None,
            filtered: Vec::new(),
        }
    }

    /// Makes it keep all values near the start.
    pub(super) fn keep_all(&mut self, content_type: &[u8], limit: usize) {
        self.scanner = (self.scanner.take()).or_else(|| BodyScanner::new(content_type, &[], limit));
        self.scanner.iter_mut().for_each(BodyScanner::keep_all);
    }

    /// Adds a filter. `None` if the reader then has nothing to do.
    pub(super) fn or_filtering(
        mut self,
        filter: Option<TokenFilter>,
        reach: Reach,
    ) -> Option<Self> {
        self.filter = filter.map(|filter| (filter, reach));
        (self.scanner.is_some() || self.filter.is_some()).then_some(self)
    }

    /// Whether more bytes could change anything.
    pub fn wants_more(&self) -> bool {
        self.scanner.as_ref().is_some_and(BodyScanner::wants_more)
            || (self.filter.as_ref()).is_some_and(|(filter, reach)| filter.wants_more(*reach))
    }

    /// Takes the next bytes.
    pub fn push(&mut self, chunk: &[u8]) {
        if let Some(scanner) = &mut self.scanner {
            scanner.push(chunk);
        }
        if let Some((filter, _)) = &mut self.filter {
            filter.push(chunk, &mut self.filtered);
        }
    }

    /// Notes that the body has ended.
    pub fn end(&mut self) {
        if let Some(scanner) = &mut self.scanner {
            scanner.end();
        }
        if let Some((filter, _)) = &mut self.filter {
            filter.end(&mut self.filtered);
        }
    }

    /// What has been found.
    pub fn form(&self) -> Form {
        let value = |name: &Option<String>| {
            Some(self.scanner.as_ref()?.value(name.as_deref()?)?.to_owned())
        };
        Form {
            token: value(&self.token),
            id: value(&self.id),
            values: self
                .scanner
                .iter()
                .flat_map(BodyScanner::all)
                .cloned()
                .collect(),
        }
    }

    /// The length that the app is to be told of a body with this one.
    pub fn shorten(&self, length: u64) -> u64 {
        (self.filter.as_ref()).map_or(length, |(filter, _)| filter.shorten(length))
    }

    /// What the app gets in place of the bytes that were pushed.
    pub fn into_bytes(mut self) -> Vec<u8> {
        let Some((filter, _)) = &mut self.filter else {
            return self.scanner.map_or(Vec::new(), BodyScanner::into_bytes);
        };
        filter.give_up(&mut self.filtered);
        self.filtered
    }
}
