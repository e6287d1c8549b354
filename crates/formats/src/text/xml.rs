//! Parses XML into a tree that holds only the requested elements, each with its line number.
//!
//! A DOCTYPE is ignored, so declared entities are never expanded and no other file is read.

use quick_xml::events::{BytesStart, Event};
use quick_xml::name::ResolveResult;
use quick_xml::{NsReader, XmlVersion, escape};

use super::error::{Problem, quoted};
use super::field::Field;

/// StationXML and QuakeML nest about ten deep.
const MAX_DEPTH: usize = 64;

pub struct Element {
    pub line: usize,
    name: &'static str,
    attributes: Vec<(String, String)>,
    text: String,
    children: Vec<Element>,
}

impl Element {
    pub fn children(&self, name: &str) -> impl Iterator<Item = &Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    pub fn text(&self) -> &str {
        self.text.trim()
    }

    /// The text of the child `name`, or of its `value` if it is a QuakeML quantity.
    pub fn field<'a>(&'a self, name: &'a str) -> Field<'a> {
        let child = self.children(name).next();
        let holder = child.map(|child| child.children("value").next().unwrap_or(child));
        Field {
            text: holder.map_or("", |holder| holder.text.trim()),
            line: holder.unwrap_or(self).line,
            name,
        }
    }

    pub fn attribute<'a>(&'a self, name: &'a str) -> Field<'a> {
        let found = self.attributes.iter().find(|(key, _)| key == name);
        Field {
            text: found.map_or("", |(_, value)| value.trim()),
            line: self.line,
            name,
        }
    }
}

pub fn is_xml(text: &str) -> bool {
    text.trim_start().starts_with('<')
}

/// Returns the root element, which must be named `root`. Only descendants named in `wanted` are
/// kept.
pub fn parse(text: &str, root: &'static str, wanted: &[&'static str]) -> Result<Element, Problem> {
    let mut reader = NsReader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    reader.config_mut().allow_dangling_amp = true;
    let mut tree = Tree {
        root,
        wanted,
        open: Vec::new(),
        unwanted_depth: 0,
        finished: None,
    };
    let (mut line, mut counted) = (1, 0);
    loop {
        let position = (reader.buffer_position() as usize).min(text.len());
        let passed = &text.as_bytes()[counted..position];
        line += passed.iter().filter(|&&byte| byte == b'\n').count();
        counted = position;
        let broken = |error| Problem::at(line, format!("the XML is damaged: {error}"));
        let (namespace, event) = reader.read_resolved_event().map_err(broken)?;
        match event {
            Event::Start(tag) => tree.start(&tag, namespace, line)?,
            Event::End(_) => tree.end(),
            Event::Text(text) => tree.append(&text),
            Event::CData(text) => tree.append(&text),
            Event::GeneralRef(name) if tree.unwanted_depth == 0 => {
                let reference = format!("&{};", &*name);
                tree.append(&escape::unescape(&reference).map_err(|error| broken(error.into()))?);
            }
            Event::Eof => {
                let message = format!("it ends before `</{root}>`; was the download cut short?");
                return tree.finished.ok_or_else(|| Problem::at(line, message));
            }
            _ => {}
        }
    }
}

struct Tree<'a> {
    root: &'static str,
    wanted: &'a [&'static str],
    /// The wanted elements that are not yet closed, outermost first, with their namespaces.
    open: Vec<(Element, String)>,
    /// How many unwanted elements are open inside the last of `open`.
    unwanted_depth: usize,
    finished: Option<Element>,
}

impl Tree<'_> {
    fn start(&mut self, tag: &BytesStart, ns: ResolveResult, line: usize) -> Result<(), Problem> {
        let refuse = |message: String| Err(Problem::at(line, message));
        if self.open.len() + self.unwanted_depth == MAX_DEPTH {
            return refuse(format!(
                "elements nest deeper than the limit of {MAX_DEPTH}"
            ));
        }
        if self.finished.is_some() {
            return refuse("a second document starts here; merge the two into one".to_owned());
        }
        let found = tag.local_name().into_inner();
        let namespace = match ns {
            ResolveResult::Bound(namespace) => namespace.into_inner(),
            _ => "",
        };
        let name = match &self.open[..] {
            _ if self.unwanted_depth > 0 => None,
            [] if found == self.root => Some(self.root),
            [] => {
                let (found, root) = (quoted(found), self.root);
                return refuse(format!(
                    "this is a {found} document, where `{root}` is needed"
                ));
            }
            // An extension may reuse an element name, so skip elements whose namespace differs from
            // their parent's. The root's children are exempt, because QuakeML's root has its own
            // namespace.
            [_, .., (_, parent)] if parent != namespace => None,
            _ => self.wanted.iter().copied().find(|&name| name == found),
        };
        let Some(name) = name else {
            self.unwanted_depth += 1;
            return Ok(());
        };
        let element = Element {
            line,
            name,
            attributes: attributes(tag)
                .map_err(|error| Problem::at(line, format!("an attribute is damaged: {error}")))?,
            text: String::new(),
            children: Vec::new(),
        };
        self.open.push((element, namespace.to_owned()));
        Ok(())
    }

    fn end(&mut self) {
        if self.unwanted_depth > 0 {
            self.unwanted_depth -= 1;
        } else if let Some((mut element, _)) = self.open.pop() {
            element.children.shrink_to_fit();
            match self.open.last_mut() {
                Some((parent, _)) => parent.children.push(element),
                None => self.finished = Some(element),
            }
        }
    }

    fn append(&mut self, text: &str) {
        if let (0, Some((element, _))) = (self.unwanted_depth, self.open.last_mut()) {
            let is_indentation = element.text.is_empty() && text.trim().is_empty();
            if !is_indentation {
                element.text += text;
            }
        }
    }
}

fn attributes(tag: &BytesStart) -> quick_xml::Result<Vec<(String, String)>> {
    tag.attributes()
        .map(|attribute| {
            let attribute = attribute?;
            let value = attribute.normalized_value(XmlVersion::Implicit1_0)?;
            Ok((attribute.key.into_inner().to_owned(), value.into_owned()))
        })
        .collect()
}
