//! The arguments of the commands that search.

use super::grid::Point;
use super::shape::Shape;
use super::{parse_point, parse_unit};
use crate::command::prelude::*;
use crate::keyspace::sorted_set::SortedSet;
use crate::number::parse_double;

/// Which command it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Radius { may_store: bool },
    RadiusByMember { may_store: bool },
    Search,
    SearchStore,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    NearestFirst,
    FarthestFirst,
}

#[derive(Default)]
pub struct Query<'a> {
    /// The centre and the shape. They need not be known if there is nothing to search.
    pub centre: Option<Point>,
    pub shape: Option<Shape>,
    /// How many metres make the unit of distances.
    pub unit: f64,
    pub order: Option<Order>,
    pub count: Option<usize>,
    /// The search ends as soon as it has `count` members.
    pub takes_any: bool,
    pub with_distance: bool,
    pub with_hash: bool,
    pub with_point: bool,
    pub destination: Option<&'a [u8]>,
    pub stores_distance: bool,
}

impl<'a> Query<'a> {
    /// `set` is what the source key holds. It is empty if the key is missing.
    pub fn parse(cx: &Context, args: Args<'a>, form: Form, set: &SortedSet) -> Result<Query<'a>> {
        let locate = |member: &[u8]| match set.score(cx.keys, member)? {
            None if !set.is_empty() => Err(err("could not decode requested zset member")),
            score => Ok(score.map(Point::from_score)),
        };
        let mut query = Query::default();
        let (mut rest, may_store) = match form {
            Form::Radius { may_store } => {
                query.centre = Some(parse_point(args[2], args[3])?);
                query.set_circle(args[4], args[5])?;
                (&args[6..], may_store)
            }
            Form::RadiusByMember { may_store } => {
                query.centre = locate(args[2])?;
                if query.centre.is_some() {
                    query.set_circle(args[3], args[4])?;
                }
                (&args[5..], may_store)
            }
            Form::Search => (&args[2..], false),
            Form::SearchStore => {
                query.destination = Some(args[1]);
                (&args[3..], false)
            }
        };
        let is_search = matches!(form, Form::Search | Form::SearchStore);
        let mut is_from_member = false;
        let mut is_from_point = false;
        while let Some(name) = rest.split_off_first() {
            let used = match (&name.keyword()[..], rest) {
                (b"COUNT", [count, ..]) => {
                    let count = usize::try_from(count.int()?).ok().filter(|&count| count > 0);
                    query.count = Some(count.ok_or_else(|| err("COUNT must be > 0"))?);
                    1
                }
                (keyword @ (b"STORE" | b"STOREDIST"), [destination, ..]) if may_store => {
                    query.destination = Some(*destination);
                    query.stores_distance = keyword == b"STOREDIST";
                    1
                }
                (b"FROMMEMBER", [member, ..]) if is_search && !is_from_point => {
                    query.centre = locate(member)?;
                    is_from_member = true;
                    1
                }
                (b"FROMLONLAT", [longitude, latitude, ..]) if is_search && !is_from_member => {
                    query.centre = Some(parse_point(longitude, latitude)?);
                    is_from_point = true;
                    2
                }
                (b"BYRADIUS", [radius, unit, ..]) if is_search && !matches!(query.shape, Some(Shape::Box { .. })) => {
                    query.set_circle(radius, unit).map(|()| 2)?
                }
                (b"BYBOX", [width, height, unit, ..])
                    if is_search && !matches!(query.shape, Some(Shape::Circle { .. })) =>
                {
                    query.set_box(width, height, unit).map(|()| 3)?
                }
                (keyword, _) => query.set_switch(keyword, form).map(|()| 0)?,
            };
            rest = &rest[used..];
        }
        let one_of =
            |choices| Err(err(format_args!("exactly one of {choices} can be specified for {}", args[0].text())));
        if query.destination.is_some() && query.details() > 0 {
            let what = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            return Err(err(format_args!("{what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options")));
        } else if is_search && !is_from_member && !is_from_point {
            return one_of("FROMMEMBER or FROMLONLAT");
        } else if is_search && query.shape.is_none() {
            return one_of("BYRADIUS and BYBOX");
        } else if query.takes_any && query.count.is_none() {
            return Err(err("the ANY argument requires COUNT argument"));
        }
        if query.count.is_some() && !query.takes_any {
            query.order.get_or_insert(Order::NearestFirst);
        }
        Ok(query)
    }

    /// How many things are told about each member, beside its name.
    pub fn details(&self) -> usize {
        usize::from(self.with_distance) + usize::from(self.with_hash) + usize::from(self.with_point)
    }

    fn set_switch(&mut self, keyword: &[u8], form: Form) -> Result<()> {
        match keyword {
            b"WITHDIST" => self.with_distance = true,
            b"WITHHASH" => self.with_hash = true,
            b"WITHCOORD" => self.with_point = true,
            b"ANY" => self.takes_any = true,
            b"ASC" => self.order = Some(Order::NearestFirst),
            b"DESC" => self.order = Some(Order::FarthestFirst),
            b"STOREDIST" if form == Form::SearchStore => self.stores_distance = true,
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    fn set_circle(&mut self, radius: &[u8], unit: &[u8]) -> Result<()> {
        let radius = parse_length(radius, "radius")?;
        if radius < 0.0 {
            return Err(err("radius cannot be negative"));
        }
        self.unit = parse_unit(unit)?;
        self.shape = Some(Shape::Circle { radius: radius * self.unit });
        Ok(())
    }

    fn set_box(&mut self, width: &[u8], height: &[u8], unit: &[u8]) -> Result<()> {
        let width = parse_length(width, "width")?;
        let height = parse_length(height, "height")?;
        if width < 0.0 || height < 0.0 {
            return Err(err("height or width cannot be negative"));
        }
        self.unit = parse_unit(unit)?;
        self.shape = Some(Shape::Box { width: width * self.unit, height: height * self.unit });
        Ok(())
    }
}

fn parse_length(text: &[u8], name: &str) -> Result<f64> {
    parse_double(text).ok_or_else(|| err(format_args!("need numeric {name}")))
}
