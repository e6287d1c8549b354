//! Errors and warnings from reading text files and web service replies.

use std::fmt;
use std::path::{Path, PathBuf};

/// A file that cannot be used. The message names the file, the line and the cause.
#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", path.display())]
pub struct Error {
    path: PathBuf,
    problem: Problem,
}

/// A web service's reply, or one event in it, that cannot be used. The message gives the cause.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ReplyError(Problem);

/// A parser's error. Parsers do not know where their text came from, so the caller converts this to
/// an [`Error`] or a [`ReplyError`].
#[derive(Debug)]
pub(super) struct Problem(String);

/// Messages about values that were guessed or ignored in a file that could still be read.
pub(super) type Warnings = Vec<String>;

impl Problem {
    pub fn new(message: impl fmt::Display) -> Self {
        Self(message.to_string())
    }

    pub fn at(line: usize, message: impl fmt::Display) -> Self {
        Self(format!("line {line}: {message}"))
    }

    pub fn in_reply(self) -> ReplyError {
        ReplyError(self)
    }

    pub fn in_file(self, path: &Path) -> Error {
        Error {
            path: path.to_owned(),
            problem: self,
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&self.0))
    }
}

/// Quotes text from a file for an error message, truncated to 120 characters.
pub(super) fn quoted(text: &str) -> String {
    match text.char_indices().nth(120) {
        Some((end, _)) => format!("`{}...`", printable(&text[..end])),
        None => format!("`{}`", printable(text)),
    }
}

/// Replaces control characters, and characters that XML forbids, with spaces.
pub(super) fn printable(text: &str) -> String {
    text.replace(
        |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'),
        " ",
    )
}
