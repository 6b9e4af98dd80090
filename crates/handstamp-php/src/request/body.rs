//! The request's body on its way from the web server to PHP, without the rewriter's field. So
//! `$_POST`, `$_REQUEST`, `filter_input()` and `php://input` all get what the page itself had.

use std::{cell::RefCell, collections::VecDeque, io::Read};

use handstamp_core::csrf::{Reach, SCAN_LIMIT, TokenFilter};

use crate::facts;

/// What PHP itself reads at a time.
const BLOCK: usize = 16 << 10;

struct Form {
    filter: TokenFilter,
    ready: VecDeque<u8>,
    has_ended: bool,
    was_read: bool,
}

#[derive(Default)]
enum Body {
    #[default]
    Unread,
    Form(Box<Form>),
    Other,
}

thread_local! {
    // Apart from the request's state, since a CSRF check reads `php://input` while it holds that.
    static BODY: RefCell<Body> = RefCell::default();
}

impl Form {
    fn pull(&mut self, size: usize) {
        let chunk = facts::raw_body(size);
        let mut passed = Vec::with_capacity(chunk.len());
        self.filter.push(&chunk, &mut passed);
        self.has_ended = chunk.len() < size;
        if self.has_ended {
            self.filter.end(&mut passed);
        }
        self.ready.extend(&passed);
    }
}

fn with_form<T>(work: impl FnOnce(&mut Form) -> T) -> Option<T> {
    BODY.with_borrow_mut(|body| {
        if matches!(body, Body::Unread) {
            let filter = facts::content_type().and_then(|media| TokenFilter::new(&media));
            *body = filter.map_or(Body::Other, |filter| {
                Body::Form(Box::new(Form {
                    filter,
                    ready: VecDeque::new(),
                    has_ended: false,
                    was_read: false,
                }))
            });
        }
        match body {
            Body::Form(form) => Some(work(form)),
            _ => None,
        }
    })
}

pub(crate) fn is_form() -> bool {
    with_form(|_| ()).is_some()
}

/// Fills the buffer, unless the body ends first. `None` if it is no form, and passes as it is.
pub(crate) fn read(buffer: &mut [u8]) -> Option<usize> {
    with_form(|form| {
        form.was_read = true;
        while !form.has_ended && form.ready.len() < buffer.len() {
            // No more than PHP waits for, so that a slow upload shows the same progress.
            form.pull(buffer.len() - form.ready.len());
        }
        form.ready.make_contiguous();
        form.ready.read(buffer).unwrap_or(0)
    })
}

/// The length that the script is to be told of a body with this one.
pub(crate) fn shorten(length: u64) -> u64 {
    let has_header = |name: &str| {
        facts::variable_of(name).is_some_and(|variable| facts::server(&variable).is_some())
    };
    let shorten = |form: &mut Form| {
        // A body that PHP leaves to the script must be looked into now.
        if !form.was_read {
            let reach = Reach::new(SCAN_LIMIT, has_header);
            while !form.has_ended && form.filter.wants_more(reach) {
                form.pull(BLOCK);
            }
        }
        form.filter.shorten(length)
    };
    with_form(shorten).unwrap_or(length)
}

/// The token that has been taken from the field of this name.
pub(super) fn taken(name: &str) -> Option<String> {
    with_form(|form| form.filter.taken(name).map(Into::into))?
}

pub(crate) fn forget() {
    BODY.take();
}
