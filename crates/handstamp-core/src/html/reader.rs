//! Following a page's elements as a browser would, and marking where text goes in.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use lol_html::{html_content::Attribute, send::Element};
use url::Url;

use super::{
    link,
    plan::{Addition, Place, Plan},
};

/// How many bytes of a form are buffered to see whether it already has the field, or can be sent elsewhere.
pub(super) const LOOKAHEAD: usize = 256 << 10;
const HTML: &str = "http://www.w3.org/1999/xhtml";

/// A place where text goes in, as offsets into the whole input.
pub(super) enum Insertion {
    Fields(usize, Vec<Addition>),
    Meta(usize),
    /// A referrer policy that hides the page from other origins alone.
    Referrer(usize),
    /// The value of a link's attribute.
    Query(Range<usize>, Vec<Addition>),
}

impl Insertion {
    pub(super) fn has(&self, addition: Addition) -> bool {
        match self {
            Self::Fields(_, additions) | Self::Query(_, additions) => additions.contains(&addition),
            Self::Meta(_) | Self::Referrer(_) => {
                addition == Addition::Token(crate::csrf::TokenKind::Post)
            }
        }
    }

    pub(super) fn start(&self) -> usize {
        match self {
            Self::Fields(at, _) | Self::Meta(at) | Self::Referrer(at) => *at,
            Self::Query(value, _) => value.start,
        }
    }
}

/// The form that the browser's parser is in.
struct Form {
    /// Where its fields go, while they may still be withdrawn.
    open: Option<usize>,
    action: String,
    foreign: bool,
}

pub(super) struct Reader {
    pub(super) plan: Arc<Plan>,
    pub(super) insertions: VecDeque<Insertion>,
    /// How much of the input lol_html is done with.
    pub(super) read: usize,
    base: Option<Url>,
    form: Option<Form>,
    templates: usize,
    /// The number of open scripts, text areas and the like whose text lol_html mistakes for markup.
    misread: usize,
    meta_due: bool,
}

fn attribute(element: &Element<'_, '_>, name: &str) -> Option<String> {
    element.get_attribute(name).map(decode)
}

fn decode(raw: String) -> String {
    if memchr::memchr2(b'&', 0, raw.as_bytes()).is_none() {
        return raw;
    }
    // The parser turns NUL into U+FFFD, whereas a URL parser would trim it.
    htmlize::unescape_attribute(raw.replace('\0', "\u{fffd}")).into_owned()
}

/// When false, the element may be HTML all the same: lol_html stays in SVG after `<svg/>`, and
/// after an `svg` that its parent's end tag closes.
fn is_surely_html(element: &Element<'_, '_>) -> bool {
    element.namespace_uri() == HTML
}

impl Reader {
    pub(super) fn new(plan: Arc<Plan>) -> Self {
        let meta_due = plan.wants_meta_tag();
        Self {
            plan,
            insertions: VecDeque::new(),
            read: 0,
            base: None,
            form: None,
            templates: 0,
            misread: 0,
            meta_due,
        }
    }

    /// Up to where the marks are final.
    pub(super) fn finished(&self) -> usize {
        let open = self.form.as_ref().and_then(|form| form.open);
        open.filter(|open| self.read <= open + LOOKAHEAD)
            .unwrap_or(self.read)
            .min(self.read)
    }

    /// Makes the open form's fields final.
    pub(super) fn stop_holding(&mut self) {
        if let Some(form) = &mut self.form {
            form.open = None;
        }
    }

    fn base_url(&self) -> &Url {
        self.base.as_ref().unwrap_or(&self.plan.page)
    }

    fn resolve(&self, reference: &str) -> Option<Url> {
        self.base_url().join(reference).ok()
    }

    /// An empty action means the page itself, whatever the base.
    fn resolve_action(&self, action: &str) -> Option<Url> {
        if action.is_empty() {
            Some(self.plan.page.clone())
        } else {
            self.resolve(action)
        }
    }

    pub(super) fn base(&mut self, element: &Element<'_, '_>) {
        if self.base.is_some() || self.templates > 0 || self.misread > 0 {
            return;
        }
        let Some(href) = attribute(element, "href") else {
            return;
        };
        // If it is unclear which base the browser will use, no relative URL may count as ours and get a token.
        let nowhere = || Url::parse(&format!("{}://base.invalid", self.plan.page.scheme())).ok();
        self.base = self
            .plan
            .page
            .join(&href)
            .ok()
            .filter(|_| is_surely_html(element))
            .or_else(nowhere);
        if let Some(action) = self.form.as_ref().map(|form| form.action.clone()) {
            self.withdraw(element, None, Some(&action));
        }
    }

    /// True if the text of this script, text area or the like will be reported as markup.
    pub(super) fn text_start(&mut self, element: &Element<'_, '_>) -> bool {
        let misread = !is_surely_html(element) && element.can_have_content();
        self.misread += usize::from(misread);
        misread
    }

    /// Only the element's own end tag counts. Any other may be part of its text, so the text may go on.
    pub(super) fn text_end(&mut self, by_own_tag: bool) {
        self.misread = self.misread.saturating_sub(by_own_tag.into());
    }

    pub(super) fn template_start(&mut self) {
        self.templates += 1;
    }

    pub(super) fn template_end(&mut self) {
        self.templates = self.templates.saturating_sub(1);
    }

    /// Puts the meta tag first in `head`, or before `body` if the page has none.
    pub(super) fn head_or_body(&mut self, element: &Element<'_, '_>) {
        if self.misread == 0 && std::mem::take(&mut self.meta_due) {
            let tag = element.source_location().bytes();
            self.insertions
                .push_back(Insertion::Meta(if element.tag_name() == "head" {
                    tag.end
                } else {
                    tag.start
                }));
        }
    }

    /// Follows `head` or a referrer policy's tag with one of ours, if the policy there is `no-referrer`.
    pub(super) fn referrer_policy(&mut self, element: &Element<'_, '_>) {
        let hides = match element.tag_name() == "head" {
            true => self.plan.hides_referrer,
            false => attribute(element, "content")
                .is_some_and(|it| it.trim().eq_ignore_ascii_case("no-referrer")),
        };
        if hides && self.misread == 0 {
            self.insertions
                .push_back(Insertion::Referrer(element.source_location().bytes().end));
        }
    }

    /// True if this opens a form. Browsers ignore the tag inside another form, whose target would
    /// get the field.
    pub(super) fn form_start(&mut self, element: &Element<'_, '_>) -> bool {
        if self.form.is_some() || self.misread > 0 || !element.can_have_content() {
            return false;
        }
        let method = attribute(element, "method")
            .unwrap_or_default()
            .to_ascii_lowercase();
        let action = attribute(element, "action").unwrap_or_default();
        let target = self.resolve_action(&action);
        let at = element.source_location().bytes().end;
        let foreign = target
            .as_ref()
            .is_none_or(|target| !self.plan.allows(Addition::Variable(0), target));
        let additions = match target {
            Some(target) if method != "dialog" => self.plan.additions_for(
                Place::Form {
                    post: method == "post",
                },
                &target,
            ),
            _ => Vec::new(),
        };
        self.form = Some(Form {
            open: (!additions.is_empty()).then_some(at),
            action,
            foreign,
        });
        if !additions.is_empty() {
            self.insertions.push_back(Insertion::Fields(at, additions));
        }
        true
    }

    /// When a parent's end tag closes a form, the browser still adds later fields to it, up to a `</form>` that
    /// lol_html no longer reports. So a form that leads to another origin stays open here, or it could get a token.
    pub(super) fn form_end(&mut self, by_own_tag: bool) {
        self.form.take_if(|form| by_own_tag || !form.foreign);
    }

    /// Checks an input or button, which may already have the field's name, or send its form elsewhere by
    /// `formaction`.
    pub(super) fn control(&mut self, element: &Element<'_, '_>) {
        if self.misread == 0 && self.form.as_ref().is_some_and(|form| form.open.is_some()) {
            let name = attribute(element, "name");
            let action = attribute(element, "formaction");
            self.withdraw(element, name.as_deref(), action.as_deref());
        }
    }

    /// Cancels the open form's added field of this name, and any whose value must not be sent to this action.
    fn withdraw(&mut self, element: &Element<'_, '_>, name: Option<&str>, action: Option<&str>) {
        let Some(open) = self.form.as_ref().and_then(|form| form.open) else {
            return;
        };
        if element.source_location().bytes().end > open + LOOKAHEAD {
            return;
        }
        let target = action.map(|action| self.resolve_action(action));
        let plan = &self.plan;
        let stays = |&addition: &Addition| {
            name != Some(plan.name(addition))
                && target
                    .as_ref()
                    .is_none_or(|t| t.as_ref().is_some_and(|t| plan.allows(addition, t)))
        };
        let mut insertions = self.insertions.iter_mut().rev();
        if let Some(Insertion::Fields(_, additions)) =
            insertions.find(|insertion| matches!(insertion, Insertion::Fields(..)))
        {
            additions.retain(stays);
            // With nothing left to decide, the form need not be held back.
            if let Some(form) = self.form.as_mut().filter(|_| additions.is_empty()) {
                form.open = None;
            }
        }
    }

    pub(super) fn link(&mut self, element: &Element<'_, '_>, tag: &str, name: &str) {
        // Reading a name allocates, and its length rules out most.
        let is_named = |attribute: &&Attribute<'_>| {
            attribute
                .name_source_location()
                .is_some_and(|at| at.bytes().len() == name.len())
                && attribute.name() == name
        };
        let Some(spelled) = element.attributes().iter().find(is_named) else {
            return;
        };
        let Some(value) = spelled.value_source_location() else {
            return;
        };
        let url = decode(spelled.value());
        // A link within the page has no place for a query, and must not make the page need a token.
        if self.misread > 0
            || url
                .bytes()
                .find(|&byte| byte > b' ')
                .is_none_or(|first| first == b'#')
        {
            return;
        }
        let place = Place::Link {
            tag,
            attribute: name,
        };
        let additions = match link::plain_path_and_query(&url) {
            Some((path, query)) => self.plan.additions_at(place, self.base_url(), path, query),
            None => self
                .resolve(&url)
                .map_or(Vec::new(), |target| self.plan.additions_for(place, &target)),
        };
        if !additions.is_empty() {
            // Two attributes of one tag are reported in the order of the list, not of the source.
            let before = self
                .insertions
                .iter()
                .rposition(|insertion| insertion.start() <= value.bytes().start);
            self.insertions.insert(
                before.map_or(0, |index| index + 1),
                Insertion::Query(value.bytes(), additions),
            );
        }
    }
}
