//! Reads every origin of a catalogue, preferred or not. The importers need them all, because other
//! programs may define a template by any origin.

use std::path::Path;

use super::catalog::Solution;
use super::error::{Error, Problem, Warnings};
use super::{decode, quakeml, seiscomp, xml};

/// Reads every origin in a QuakeML or SeisComP XML file.
pub fn read_solutions(path: &Path) -> Result<Vec<Solution>, Error> {
    super::read(path, |text, _| parse(&text))
}

/// Like [`read_solutions`], for a file already in memory, such as a member of an archive. `path` is
/// used only in error messages.
pub fn solutions_in(bytes: &[u8], path: &Path) -> Result<Vec<Solution>, Error> {
    let text = decode::decode(bytes, &mut Warnings::new());
    text.and_then(|text| parse(&text))
        .map_err(|problem| problem.in_file(path))
}

fn parse(text: &str) -> Result<Vec<Solution>, Problem> {
    if !xml::is_xml(text) {
        return Err(Problem::new(
            "it is neither QuakeML nor SeisComP XML, which name their origins",
        ));
    }
    if seiscomp::is_seiscomp(text) {
        seiscomp::solutions(text)
    } else {
        quakeml::solutions(text)
    }
}
