//! What is added to a page, and for which targets.

use std::{
    fmt::Write,
    sync::{Arc, LazyLock},
};

use url::Url;

use crate::{
    csrf::{Target, TokenKind},
    request::{Request, presented},
    settings::Settings,
    site::{
        carriers::{DEFAULT_TAGS, parse_tags},
        hosts::Hosts,
        same_origin,
    },
};

static LINK_TAGS: LazyLock<Vec<(String, String)>> =
    LazyLock::new(|| parse_tags(DEFAULT_TAGS).unwrap_or_default());

/// One thing that may be added.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Addition {
    /// A CSRF token.
    Token(TokenKind),
    /// The session ID.
    Id,
    /// One of the app's variables, by its index.
    Variable(usize),
}

/// The secrets for one page. An addition without a value stays empty.
#[derive(Default)]
pub struct Values {
    /// The token for links.
    pub get_token: Option<String>,
    /// The token for forms and scripts.
    pub post_token: Option<String>,
    /// The session ID.
    pub id: Option<String>,
}

/// A place in a page that leads somewhere.
#[derive(Clone, Copy)]
pub(super) enum Place<'a> {
    Form { post: bool },
    Link { tag: &'a str, attribute: &'a str },
}

impl Place<'_> {
    fn is_in(self, tags: &[(String, String)]) -> bool {
        let place = match self {
            Place::Form { .. } => ("form", ""),
            Place::Link { tag, attribute } => (tag, attribute),
        };
        tags.iter()
            .any(|(tag, attribute)| (tag.as_str(), attribute.as_str()) == place)
    }
}

/// What one page may be given.
pub struct Plan {
    settings: Arc<Settings>,
    pub(super) page: Url,
    additions: Vec<Addition>,
    variables: Vec<(String, String)>,
    /// Whether the reply's header says `Referrer-Policy: no-referrer`.
    pub hides_referrer: bool,
}

impl Plan {
    /// The plan for the reply to `request`, or `None` if nothing can be added. `variables` are
    /// those of this reply, beside the configured ones.
    pub fn new(
        settings: &Arc<Settings>,
        request: &Request,
        variables: &[(String, String)],
    ) -> Option<Self> {
        let mut all = settings.variables.clone();
        all.retain(|(name, _)| variables.iter().all(|(own, _)| own != name));
        all.extend_from_slice(variables);
        let additions: Vec<_> = Self::tokens(settings, request.fetch_site.is_some())
            .map(Addition::Token)
            .chain(presented::by_url(settings, request).map(|_| Addition::Id))
            .chain((0..all.len()).map(Addition::Variable))
            .collect();
        if additions.is_empty() {
            return None;
        }
        let page = settings.site.page(request)?;
        Some(Self {
            settings: settings.clone(),
            page,
            additions,
            variables: all,
            hides_referrer: false,
        })
    }

    /// The kinds of token that pages get. A browser that sent `Sec-Fetch-Site` for a page will send it with the forms too,
    /// so they need none.
    pub(crate) fn tokens(
        settings: &Settings,
        has_fetch_site: bool,
    ) -> impl Iterator<Item = TokenKind> {
        let csrf = &settings.csrf;
        let has_tokens = csrf.rewrite && (csrf.keeps_field || !has_fetch_site);
        [TokenKind::Post, TokenKind::Get]
            .into_iter()
            .filter(move |&kind| has_tokens && csrf.routes.any(kind))
    }

    /// Everything that the page may be given.
    pub fn additions(&self) -> &[Addition] {
        &self.additions
    }

    /// Whether the page certainly has no place for any addition. This quick search costs far less than parsing it.
    pub fn has_no_place_in(&self, page: &[u8]) -> bool {
        let is_form = |at: usize| {
            (page.get(at + 1..at + 5)).is_some_and(|name| name.eq_ignore_ascii_case(b"form"))
        };
        self.additions == [Addition::Token(TokenKind::Post)]
            && !self.wants_meta_tag()
            && !memchr::memchr_iter(b'<', page).any(is_form)
            && !self.hides_origin_in(page)
    }

    /// Whether the page may keep the browser from naming an origin that we need.
    pub fn hides_origin_in(&self, page: &[u8]) -> bool {
        self.needs_own_origin()
            && (self.hides_referrer || memchr::memmem::find(page, b"no-referrer").is_some())
    }

    /// Drops the additions that have no value, so that the page is not read for them.
    pub fn filled(mut self, values: &Values) -> Option<Self> {
        let additions = self
            .additions
            .iter()
            .copied()
            .filter(|&addition| self.value(addition, values).is_some());
        self.additions = additions.collect();
        (!self.additions.is_empty()).then_some(self)
    }

    /// The additions for the target of a redirect, which is treated as a link. `may_carry_token` is asked about the page
    /// and the target.
    pub fn additions_for_redirect(
        &self,
        location: &str,
        may_carry_token: impl Fn((&Url, &Url)) -> bool,
    ) -> Vec<Addition> {
        let place = Place::Link {
            tag: "a",
            attribute: "href",
        };
        let Ok(target) = self.page.join(location) else {
            return Vec::new();
        };
        let mut additions = self.additions_for(place, &target);
        additions.retain(|addition| {
            !matches!(addition, Addition::Token(_)) || may_carry_token((&self.page, &target))
        });
        additions
    }

    /// `location` with these additions in its query.
    pub fn redirect(&self, location: &str, additions: &[Addition], values: &Values) -> String {
        let (url, fragment) = location.split_at(location.find('#').unwrap_or(location.len()));
        let query = self.query(additions, values, "&");
        match self.page.query() {
            _ if query.is_empty() => location.into(),
            // A lone fragment keeps the page's query, which a new one would replace.
            Some(kept) if url.is_empty() => format!("?{kept}&{query}{fragment}"),
            _ => format!(
                "{url}{}{query}{fragment}",
                if url.contains('?') { '&' } else { '?' }
            ),
        }
    }

    /// Whether the page must let the browser name its origin to ourselves. Over plain HTTP, `no-referrer` makes each
    /// form send `Origin: null` and nothing else, and a form that a script has made has no token either.
    pub fn needs_own_origin(&self) -> bool {
        let Settings {
            csrf,
            cookie,
            carriers,
            ..
        } = &*self.settings;
        !cookie.secure()
            && !csrf.keeps_field
            && carriers.urls.is_none()
            && self.additions.contains(&Addition::Token(TokenKind::Post))
    }

    pub(super) fn wants_meta_tag(&self) -> bool {
        self.settings.csrf.meta_tag && self.additions.contains(&Addition::Token(TokenKind::Post))
    }

    /// The tags and attributes, other than forms, that some addition goes into.
    pub(super) fn link_tags(&self) -> Vec<(String, String)> {
        let mut tags: Vec<_> = (self.additions.iter())
            .flat_map(|&addition| self.tags(addition))
            .filter(|(tag, _)| tag != "form")
            .cloned()
            .collect();
        tags.sort();
        tags.dedup();
        tags
    }

    fn tags(&self, addition: Addition) -> &[(String, String)] {
        match (addition, &self.settings.carriers.urls) {
            (Addition::Token(TokenKind::Post), _) => &[],
            (Addition::Id, Some(rules)) => &rules.tags,
            _ => &LINK_TAGS,
        }
    }

    /// Whether this addition's value may be sent to `target`.
    pub(super) fn allows(&self, addition: Addition, target: &Url) -> bool {
        match (addition, &self.settings.carriers.urls) {
            (Addition::Token(_), _) => self.settings.csrf.domains.allow(&self.page, target),
            (Addition::Id, Some(rules)) => rules.hosts.allow(&self.page, target),
            _ => Hosts::default().allow(&self.page, target),
        }
    }

    pub(super) fn additions_for(&self, place: Place<'_>, target: &Url) -> Vec<Addition> {
        self.additions_at(
            place,
            target,
            target.path(),
            target.query().unwrap_or_default(),
        )
    }

    /// The additions for this path and query on the origin of `origin`.
    pub(super) fn additions_at(
        &self,
        place: Place<'_>,
        origin: &Url,
        path: &str,
        query: &str,
    ) -> Vec<Addition> {
        let post = matches!(place, Place::Form { post: true });
        let fits = |addition| match addition {
            Addition::Token(TokenKind::Post) => post,
            Addition::Token(kind) => {
                let checked = self.settings.csrf.routes.covers(
                    Target {
                        path,
                        query,
                        has_rival: false,
                    },
                    kind,
                ) || !same_origin(&self.page, origin);
                !post && checked && place.is_in(self.tags(addition))
            }
            _ => place.is_in(self.tags(addition)),
        };
        let has_already = |addition| {
            matches!(place, Place::Link { .. })
                && form_urlencoded::parse(query.as_bytes())
                    .any(|(name, _)| name == self.name(addition))
        };
        let wanted = |&addition: &Addition| {
            fits(addition) && self.allows(addition, origin) && !has_already(addition)
        };
        self.additions.iter().copied().filter(wanted).collect()
    }

    pub(super) fn name(&self, addition: Addition) -> &str {
        match addition {
            Addition::Token(_) => &self.settings.csrf.name,
            Addition::Id => self
                .settings
                .carriers
                .urls
                .as_ref()
                .map_or("", |rules| &rules.name),
            Addition::Variable(index) => self.variables.get(index).map_or("", |(name, _)| name),
        }
    }

    fn value<'a>(&'a self, addition: Addition, values: &'a Values) -> Option<&'a str> {
        match addition {
            Addition::Token(TokenKind::Get) => values.get_token.as_deref(),
            Addition::Token(TokenKind::Post) => values.post_token.as_deref(),
            Addition::Id => values.id.as_deref(),
            Addition::Variable(index) => self.variables.get(index).map(|(_, value)| value.as_str()),
        }
    }

    fn pairs<'a>(
        &'a self,
        additions: &'a [Addition],
        values: &'a Values,
    ) -> impl Iterator<Item = (&'a str, &'a str)> {
        additions
            .iter()
            .filter_map(|&addition| Some((self.name(addition), self.value(addition, values)?)))
    }

    /// `name=value` pairs that are safe in any attribute, quoted or not.
    pub(super) fn query(&self, additions: &[Addition], values: &Values, joint: &str) -> String {
        let encode =
            |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
        let pairs = self
            .pairs(additions, values)
            .map(|(n, v)| format!("{}={}", encode(n), encode(v)));
        pairs.collect::<Vec<_>>().join(joint)
    }

    /// One element for each addition: `{open} name="…" {attribute}="…">`.
    pub(super) fn elements(
        &self,
        additions: &[Addition],
        values: &Values,
        open: &str,
        attribute: &str,
    ) -> String {
        let mut html = String::new();
        for (name, value) in self.pairs(additions, values) {
            let name = Escaped(name);
            let value = Escaped(value);
            let _ = write!(html, r#"{open} name="{name}" {attribute}="{value}">"#);
        }
        html
    }
}

/// Escapes text to ASCII, so that it means the same in a quoted attribute whatever the page's encoding.
struct Escaped<'a>(&'a str);

impl std::fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.' | ' ');
        if self.0.chars().all(plain) {
            return f.write_str(self.0);
        }
        self.0.chars().try_for_each(|c| match plain(c) {
            true => f.write_char(c),
            false => write!(f, "&#{};", u32::from(c)),
        })
    }
}
