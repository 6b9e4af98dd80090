//! Adding tokens and variables to the forms and links of HTML replies.
//!
//! lol_html only reads here. The output is the input with text spliced in at the offsets that it
//! reports, so no byte can be changed or lost, whatever the encoding or the markup.

mod link;
mod plan;
mod reader;
mod reply;
mod rewriter;

pub use plan::{Addition, Plan, Values};
pub use reply::{Eligibility, eligibility, is_page, mend_headers};
pub use rewriter::{Marked, Rewriter};
