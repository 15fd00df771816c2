//! Standard error: messages, and a progress bar when it is a terminal.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use crate::formats::literal;

/// Work that ends sooner than this shows no bar.
const PATIENCE: Duration = Duration::from_millis(400);

static IS_TERMINAL: LazyLock<bool> = LazyLock::new(|| io::stderr().is_terminal());
static BAR: LazyLock<ProgressBar> = LazyLock::new(ProgressBar::hidden);

/// Prints a message with no control code but its tabs and line feeds.
pub fn say(message: &str) {
    let text = literal::tame(format!("{message}\n").as_bytes());
    // There is nowhere to report a failure of standard error.
    BAR.suspend(|| drop(io::stderr().write_all(&text)));
}

pub fn note(text: &str) {
    say(&format!("hidx: note: {text}"));
}

pub fn warn(text: &str) {
    say(&format!("hidx: warning: {text}"));
}

/// Tells a person what was done. In scripts, success is silent.
pub fn summary(text: &str) {
    if *IS_TERMINAL {
        clear_progress();
        say(text);
    }
}

/// A path for a message.
pub fn show(path: &Path) -> String {
    // A URL's options may hold a signature.
    let url = path.to_str().filter(|it| it.contains("://"));
    let shown = url
        .and_then(|it| it.split('?').next())
        .map_or(path, Path::new);
    field(shown.as_os_str().as_bytes())
}

/// Any bytes as one line of text, spelled as in tsv.
pub fn field(bytes: &[u8]) -> String {
    let mut text = Vec::new();
    literal::write_field(&mut text, bytes);
    String::from_utf8_lossy(&text).into_owned()
}

/// "1 key", "2,048 keys".
pub fn count(number: u64, noun: &str) -> String {
    let plural = if number == 1 { "" } else { "s" };
    format!("{} {noun}{plural}", indicatif::HumanCount(number))
}

/// Shows `done` out of `total`, or `done` as bytes if there is no total.
pub fn progress(label: impl Display, done: u64, total: Option<u64>) {
    if !*IS_TERMINAL || BAR.elapsed() < PATIENCE || BAR.is_finished() {
        return;
    }
    let label = label.to_string();
    if BAR.message() != label {
        let template = match total {
            Some(_) => "{msg:12} {wide_bar} {percent:>3}%",
            None => "{msg:12} {bytes}",
        };
        BAR.set_style(ProgressStyle::with_template(template).expect("both templates are valid"));
        BAR.set_message(label);
    }
    if BAR.is_hidden() {
        BAR.set_draw_target(ProgressDrawTarget::stderr());
    }
    BAR.update(|state| {
        state.set_len(total.unwrap_or(u64::MAX));
        state.set_pos(done);
    });
}

/// Takes the bar away for good.
pub fn clear_progress() {
    if !BAR.is_finished() {
        BAR.finish_and_clear();
    }
}
