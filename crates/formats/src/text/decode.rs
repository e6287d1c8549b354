//! Loads a file, detects its encoding and decodes it to text.

use std::borrow::Cow;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{EUC_KR, Encoding, GBK, SHIFT_JIS, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::error::{Problem, Warnings, quoted};

/// Files are read into memory whole. This is enough for a national network's StationXML, including
/// responses.
const MAX_BYTES: u64 = 1 << 30;

pub fn load(path: &Path) -> Result<Vec<u8>, Problem> {
    let unreadable = |error| Problem::new(format!("cannot read it: {error}"));
    let too_large = || Problem::new("it is over the limit of 1 GiB; leave out what is not needed");
    let file = File::open(path).map_err(unreadable)?;
    if file.metadata().map_err(unreadable)?.len() > MAX_BYTES {
        return Err(too_large());
    }
    // A pipe has no length in its metadata, so the limit is also enforced while reading.
    let mut bytes = Vec::new();
    let mut limited = file.take(MAX_BYTES + 1);
    limited.read_to_end(&mut bytes).map_err(unreadable)?;
    if limited.limit() == 0 {
        return Err(too_large());
    }
    Ok(bytes)
}

pub fn decode(bytes: &[u8], warnings: &mut Warnings) -> Result<String, Problem> {
    let (encoding, body) = match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, mark)), _) => (encoding, &bytes[mark..]),
        (None, [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..]) => {
            return Err(Problem::new(
                "it is a workbook or a zip archive; save it as CSV, or unpack it",
            ));
        }
        (None, [0x1f, 0x8b, ..]) => return Err(Problem::new("it is gzipped; unpack it")),
        (None, [1..=255, 0, 1..=255, 0, ..]) => (UTF_16LE, bytes),
        (None, [0, 1..=255, 0, 1..=255, ..]) => (UTF_16BE, bytes),
        (None, _) => (declared_encoding(bytes)?, bytes),
    };
    let text = match encoding.decode_without_bom_handling_and_without_replacement(body) {
        Some(text) => text,
        None if encoding == UTF_8 => Cow::Owned(decode_legacy(body, warnings)),
        None => {
            return Err(Problem::new(format!(
                "it is marked as {} but is not; save it as UTF-8",
                encoding.name()
            )));
        }
    };
    if let Some((before, _)) = text.split_once('\0') {
        let message = "a zero byte shows that this is not a text file; save it as UTF-8 text";
        return Err(Problem::at(before.matches('\n').count() + 1, message));
    }
    Ok(if text.contains('\r') {
        // Python's csv module ends lines with CR CR LF on Windows unless told otherwise.
        let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n");
        text.replace('\r', "\n")
    } else {
        text.into_owned()
    })
}

/// The encoding that an XML declaration names, or else UTF-8.
fn declared_encoding(bytes: &[u8]) -> Result<&'static Encoding, Problem> {
    let head = String::from_utf8_lossy(&bytes[..bytes.len().min(200)]);
    let label = (head.trim_start().strip_prefix("<?xml"))
        .and_then(|rest| rest.split("?>").next()?.split_once("encoding"))
        .and_then(|(_, value)| value.split(['"', '\'']).nth(1))
        .unwrap_or("utf-8");
    let encoding = match label.to_ascii_lowercase().as_str() {
        "cp932" => Some(SHIFT_JIS),
        "cp936" => Some(GBK),
        "cp949" => Some(EUC_KR),
        "latin-1" => Some(WINDOWS_1252),
        label => Encoding::for_label_no_replacement(label.as_bytes()),
    };
    // A declaration that could be read as ASCII is not in UTF-16, even if it says so.
    encoding.map(Encoding::output_encoding).ok_or_else(|| {
        let label = quoted(label);
        Problem::at(1, format!("unknown encoding {label}; save it as UTF-8"))
    })
}

/// Decodes invalid UTF-8 as Windows-1252. The real code page cannot be detected, but codes, numbers
/// and times are ASCII, which is the same in all of them. Valid UTF-8 sequences are kept, because a
/// file edited on two systems may mix encodings.
fn decode_legacy(bytes: &[u8], warnings: &mut Warnings) -> String {
    let mut text = String::with_capacity(bytes.len());
    let mut first_line = None;
    for chunk in bytes.utf8_chunks() {
        text += chunk.valid();
        first_line.get_or_insert_with(|| text.matches('\n').count() + 1);
        text += &WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0;
    }
    warnings.extend(first_line.map(|line| {
        format!("line {line} is not UTF-8 and was read as Windows-1252; save the file as UTF-8")
    }));
    text
}
