//! Splicing marked text into a page, as a stream or whole.

use std::{
    borrow::Cow,
    sync::{
        Arc, LazyLock, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicUsize, Ordering},
    },
};

use encoding_rs::Encoding;
use lol_html::{
    AsciiCompatibleEncoding, MemorySettings, OutputSink, Selector,
    html_content::EndTag,
    send::{Element, ElementContentHandlers, HtmlRewriter, Settings},
};

use super::{
    link,
    plan::{Addition, Plan, Values},
    reader::{Insertion, Reader},
};
use crate::csrf::TokenKind;

/// If lol_html needs more memory than this for a tag or a nesting, the rest of the page is passed on unchanged.
const MEMORY: usize = 8 << 20;
/// Input is fed in pieces of this size, because lol_html copies a whole chunk that follows an unfinished tag, and
/// counts that against its memory.
const PIECE: usize = 64 << 10;
const TEXT_ELEMENTS: &str = "script, textarea, style";

type Shared = Arc<Mutex<Reader>>;
type Handler = fn(&Shared, &mut Element<'_, '_>);

fn lock(reader: &Shared) -> MutexGuard<'_, Reader> {
    reader.lock().unwrap_or_else(PoisonError::into_inner)
}

fn on_end_tag(reader: &Shared, element: &mut Element<'_, '_>, then: fn(&mut Reader, &EndTag<'_>)) {
    let reader = reader.clone();
    if let Some(handlers) = element.end_tag_handlers() {
        handlers.push(Box::new(move |tag| {
            then(&mut lock(&reader), tag);
            Ok(())
        }));
    }
}

static HANDLERS: LazyLock<Vec<(Selector, Handler)>> = LazyLock::new(|| {
    let handlers: [(&str, Handler); 7] = [
        ("head, meta[name=referrer i]", |reader, element| {
            lock(reader).referrer_policy(element)
        }),
        ("head, body", |reader, element| {
            lock(reader).head_or_body(element)
        }),
        ("base", |reader, element| lock(reader).base(element)),
        ("input, button, select, textarea", |reader, element| {
            lock(reader).control(element)
        }),
        (TEXT_ELEMENTS, |reader, element| {
            if lock(reader).text_start(element) {
                on_end_tag(reader, element, |reader, tag| {
                    reader.text_end(TEXT_ELEMENTS.split(", ").any(|name| name == tag.name()));
                });
            }
        }),
        ("form", |reader, element| {
            if lock(reader).form_start(element) {
                on_end_tag(reader, element, |reader, tag| {
                    reader.form_end(tag.name() == "form")
                });
            }
        }),
        ("template", |reader, element| {
            if element.can_have_content() {
                lock(reader).template_start();
                on_end_tag(reader, element, |reader, _| reader.template_end());
            }
        }),
    ];
    handlers
        .into_iter()
        .filter_map(|(css, handler)| Some((css.parse().ok()?, handler)))
        .collect()
});

/// Counts what lol_html has passed on, which is the input unchanged.
struct Progress(Arc<AtomicUsize>);

impl OutputSink for Progress {
    fn handle_chunk(&mut self, chunk: &[u8]) {
        self.0.store(
            self.0.load(Ordering::Relaxed) + chunk.len(),
            Ordering::Relaxed,
        );
    }
}

/// lol_html, feeding a [`Reader`].
struct Parser {
    /// `None` once it has given up.
    html: Option<HtmlRewriter<'static, Progress>>,
    reader: Shared,
    progress: Arc<AtomicUsize>,
}

impl Parser {
    fn new(plan: Arc<Plan>, encoding: Option<&'static Encoding>) -> Self {
        let is_needed = [plan.needs_own_origin(), plan.wants_meta_tag()]
            .into_iter()
            .chain(std::iter::repeat(true));
        let links = plan.link_tags();
        let reader = Arc::new(Mutex::new(Reader::new(plan)));
        // Without a label, a byte-for-byte encoding keeps ASCII as it is and guesses nothing.
        let known = AsciiCompatibleEncoding::new(encoding.unwrap_or(encoding_rs::WINDOWS_1252));
        let mut settings = Settings::new_send()
            .with_encoding(known.unwrap_or_else(AsciiCompatibleEncoding::utf_8))
            .with_adjust_charset_on_meta_tag(encoding.is_none())
            .with_memory_settings(MemorySettings::new().with_max_allowed_memory_usage(MEMORY));
        for ((selector, handler), _) in HANDLERS
            .iter()
            .zip(is_needed)
            .filter(|(_, is_needed)| *is_needed)
        {
            let reader = reader.clone();
            let handlers =
                ElementContentHandlers::default().element(move |element: &mut Element<'_, '_>| {
                    handler(&reader, element);
                    Ok(())
                });
            settings = settings.append_element_content_handler((Cow::Borrowed(selector), handlers));
        }
        for (tag, attribute) in links {
            let Ok(selector) = tag.parse() else { continue };
            let reader = reader.clone();
            let handlers =
                ElementContentHandlers::default().element(move |element: &mut Element<'_, '_>| {
                    lock(&reader).link(element, &tag, &attribute);
                    Ok(())
                });
            settings = settings.append_element_content_handler((Cow::Owned(selector), handlers));
        }
        let progress = Arc::new(AtomicUsize::new(0));
        Self {
            html: Some(HtmlRewriter::new(settings, Progress(progress.clone()))),
            reader,
            progress,
        }
    }

    fn write(&mut self, chunk: &[u8]) {
        if self
            .html
            .as_mut()
            .is_some_and(|html| chunk.chunks(PIECE).any(|piece| html.write(piece).is_err()))
        {
            self.html = None;
        }
        lock(&self.reader).read = self.progress.load(Ordering::Relaxed);
    }
}

/// Copies `input`, which starts at offset `from`, to `out` with the marks filled in.
fn splice(
    (plan, values): (&Plan, &Values),
    insertions: impl Iterator<Item = Insertion>,
    (input, from): (&[u8], usize),
    out: &mut Vec<u8>,
) {
    let mut copied = 0;
    // Most links of a page get the same query.
    let mut query_additions = Vec::new();
    let mut query = String::new();
    for insertion in insertions {
        let Some(start) = insertion.start().checked_sub(from) else {
            continue;
        };
        let (at, joint, text): (_, _, Cow<'_, str>) = match insertion {
            Insertion::Fields(_, additions) => (
                start,
                "",
                plan.elements(&additions, values, r#"<input type="hidden""#, "value")
                    .into(),
            ),
            Insertion::Meta(_) => (
                start,
                "",
                plan.elements(
                    &[Addition::Token(TokenKind::Post)],
                    values,
                    "<meta",
                    "content",
                )
                .into(),
            ),
            Insertion::Referrer(_) => (
                start,
                "",
                r#"<meta name="referrer" content="same-origin">"#.into(),
            ),
            Insertion::Query(value, additions) => {
                if additions != query_additions {
                    query = plan.query(&additions, values, "&amp;");
                    query_additions = additions;
                }
                match input
                    .get(start..start + value.len())
                    .and_then(link::query_end)
                {
                    Some((end, joint)) if !query.is_empty() => {
                        (start + end, joint, (&query).into())
                    }
                    _ => continue,
                }
            }
        };
        if let Some(before) = input.get(copied..at) {
            out.extend_from_slice(before);
            out.extend_from_slice(joint.as_bytes());
            out.extend_from_slice(text.as_bytes());
            copied = at;
        }
    }
    out.extend_from_slice(&input[copied..]);
}

#[derive(PartialEq)]
enum Release {
    Finished,
    All,
}

/// Rewrites a page as it streams by. Only an unfinished tag or form is held back.
pub struct Rewriter {
    parser: Parser,
    values: Values,
    held: Vec<u8>,
    /// The offset of `held` in the whole input.
    sent: usize,
    has_sent_token: bool,
}

impl Rewriter {
    /// A rewriter for a page in this encoding, or in the one that the page names.
    pub fn new(plan: Plan, encoding: Option<&'static Encoding>, values: Values) -> Self {
        Self {
            parser: Parser::new(Arc::new(plan), encoding),
            values,
            held: Vec::new(),
            sent: 0,
            has_sent_token: false,
        }
    }

    /// Takes the next chunk, and returns what can be sent.
    pub fn write(&mut self, chunk: &[u8]) -> Vec<u8> {
        self.parser.write(chunk);
        self.held.extend_from_slice(chunk);
        self.release(Release::Finished)
    }

    /// Returns what was still held back. Anything written later passes as it is.
    pub fn end(&mut self) -> Vec<u8> {
        self.parser.html = None;
        self.release(Release::All)
    }

    /// Returns what is held back without ending the rewriting, for a caller that is about to send other text.
    pub fn drain(&mut self) -> Vec<u8> {
        lock(&self.parser.reader).stop_holding();
        self.release(Release::All)
    }

    /// Whether what it has returned so far holds a token.
    pub fn has_sent_token(&self) -> bool {
        self.has_sent_token
    }

    fn release(&mut self, what: Release) -> Vec<u8> {
        let mut reader = lock(&self.parser.reader);
        let (len, due) = if what == Release::Finished && self.parser.html.is_some() {
            let finished = reader.finished();
            let due = reader
                .insertions
                .partition_point(|insertion| insertion.start() < finished);
            (finished.saturating_sub(self.sent).min(self.held.len()), due)
        } else {
            (self.held.len(), reader.insertions.len())
        };
        let mut out = Vec::with_capacity(len + due * 160);
        let plan = reader.plan.clone();
        let is_token = |insertion: &Insertion| {
            [TokenKind::Post, TokenKind::Get]
                .iter()
                .any(|&kind| insertion.has(Addition::Token(kind)))
        };
        self.has_sent_token |= reader.insertions.iter().take(due).any(is_token);
        splice(
            (&plan, &self.values),
            reader.insertions.drain(..due),
            (&self.held[..len], self.sent),
            &mut out,
        );
        self.held.drain(..len);
        self.sent += len;
        out
    }
}

/// A whole page that has been read, so that it is known which secrets it needs before any is made.
pub struct Marked<'a> {
    page: &'a [u8],
    plan: Arc<Plan>,
    insertions: Vec<Insertion>,
}

impl<'a> Marked<'a> {
    /// Reads a page.
    pub fn new(plan: Plan, encoding: Option<&'static Encoding>, page: &'a [u8]) -> Self {
        let plan = Arc::new(plan);
        let mut parser = Parser::new(plan.clone(), encoding);
        parser.write(page);
        let insertions = std::mem::take(&mut lock(&parser.reader).insertions).into();
        Self {
            page,
            plan,
            insertions,
        }
    }

    /// The additions that the page has a place for.
    pub fn additions(&self) -> Vec<Addition> {
        let has = |&addition: &Addition| {
            self.insertions
                .iter()
                .any(|insertion| insertion.has(addition))
        };
        self.plan.additions().iter().copied().filter(has).collect()
    }

    /// The page with the values in their places.
    pub fn fill(self, values: &Values) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.page.len() + self.insertions.len() * 160);
        splice(
            (&self.plan, values),
            self.insertions.into_iter(),
            (self.page, 0),
            &mut out,
        );
        out
    }
}
