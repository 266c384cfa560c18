//! Distances on a sphere, the shapes that are searched, and the cells that cover one.

use std::ops::RangeInclusive;

use super::grid::{BITS, Cell, MAX_LATITUDE, MAX_LONGITUDE, Point};

/// The radius that Redis takes, in metres.
const EARTH_RADIUS: f64 = 6_372_797.560_856;
/// Half the width of the Mercator map, in metres.
const HALF_EQUATOR: f64 = 20_037_726.37;
/// At the edges of the map scores pass 2^53, where a double cannot tell the ends of a smaller cell apart.
const FINEST_LEVEL: u32 = BITS - 1;
/// Degrees by which bounds are widened, so that rounding loses no point on them.
const MARGIN: f64 = 1e-9;
/// Columns and rows from the centre's cell. In this order an unsorted search usually agrees with Redis's.
const NEIGHBOURS: [(i64, i64); 9] = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

/// In metres.
#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

/// In metres, by the haversine formula.
pub fn distance(from: Point, to: Point) -> f64 {
    let from_latitude = from.latitude.to_radians();
    let to_latitude = to.latitude.to_radians();
    let across = ((to.longitude.to_radians() - from.longitude.to_radians()) / 2.0).sin();
    if across == 0.0 {
        return EARTH_RADIUS * (to_latitude - from_latitude).abs();
    }
    let along = ((to_latitude - from_latitude) / 2.0).sin();
    let haversine = along * along + from_latitude.cos() * to_latitude.cos() * across * across;
    2.0 * EARTH_RADIUS * haversine.sqrt().min(1.0).asin()
}

impl Shape {
    /// The distance of `point` from the centre, if it is inside. A box's width is measured at the point's latitude.
    pub fn measure(self, centre: Point, point: Point) -> Option<f64> {
        match self {
            Shape::Circle { radius } => Some(distance(centre, point)).filter(|&distance| distance <= radius),
            Shape::Box { width, height } => {
                let corner = Point { longitude: centre.longitude, latitude: point.latitude };
                let is_inside = distance(centre, corner) <= height / 2.0 && distance(point, corner) <= width / 2.0;
                is_inside.then(|| distance(centre, point))
            }
        }
    }

    /// A few distinct cells, about the size of the shape, that hold every point of it.
    pub fn cover(self, centre: Point) -> Vec<Cell> {
        let reach = self.reach(centre);
        let mut level = self.likely_level(centre);
        loop {
            let middle = centre.cell(level);
            let column = i64::from(middle.column);
            let row = i64::from(middle.row);
            let side = 1i64 << level;
            let columns = span(centre.longitude, reach.longitude, MAX_LONGITUDE, side);
            let rows = span(centre.latitude, reach.latitude, MAX_LATITUDE, side);
            let rows = *rows.start().max(&0)..=*rows.end().min(&side);
            let is_near = |span: &RangeInclusive<i64>, at: i64| at - 1 <= *span.start() && *span.end() <= at + 1;
            if level > 0 && !(is_near(&columns, column) && is_near(&rows, row)) {
                level -= 1;
                continue;
            }
            let mut cells = Vec::new();
            let around = NEIGHBOURS.map(|(east, north)| (column + east, row + north));
            for (column, row) in around.into_iter().filter(|at| columns.contains(&at.0) && rows.contains(&at.1)) {
                // Longitude wraps round, and the meridian at -180 degrees is also stored as +180.
                let column = column.rem_euclid(side);
                for column in [column].into_iter().chain((column == 0).then_some(side)) {
                    let cell = Cell { column: column as u32, row: row as u32, level };
                    cells.extend((!cells.contains(&cell)).then_some(cell));
                }
            }
            return cells;
        }
    }

    /// How many degrees the shape reaches from its centre, at most.
    fn reach(self, centre: Point) -> Point {
        let (across, along) = match self {
            Shape::Circle { radius } => (radius / EARTH_RADIUS, radius / EARTH_RADIUS),
            Shape::Box { width, height } => (width / 2.0 / EARTH_RADIUS, height / 2.0 / EARTH_RADIUS),
        };
        let latitude = along.to_degrees().min(180.0);
        // A degree of longitude is shortest on the side that is nearer to a pole.
        let narrowest = (centre.latitude.abs() + latitude).min(MAX_LATITUDE).to_radians().cos();
        let sine = (across / 2.0).min(std::f64::consts::FRAC_PI_2).sin() / narrowest;
        Point { longitude: 2.0 * sine.min(1.0).asin().to_degrees() + MARGIN, latitude: latitude + MARGIN }
    }

    /// The level whose cells are two to four times as wide as the shape's radius, and wider towards the poles.
    fn likely_level(self, centre: Point) -> u32 {
        let radius = match self {
            Shape::Circle { radius } => radius,
            Shape::Box { width, height } => width.hypot(height) / 2.0,
        };
        let coarser = 1 + [66.0, 80.0].into_iter().filter(|&limit| centre.latitude.abs() > limit).count();
        ((HALF_EQUATOR / radius.abs()).log2().ceil() - coarser as f64).clamp(1.0, FINEST_LEVEL.into()) as u32
    }
}

/// The columns or rows within `reach` of `centre`, on an axis of `side` cells. They may lie beyond its ends.
fn span(centre: f64, reach: f64, limit: f64, side: i64) -> RangeInclusive<i64> {
    let index = |degrees: f64| ((degrees + limit) / (2.0 * limit) * side as f64).floor() as i64;
    index(centre - reach)..=index(centre + reach)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cover_holds_every_point_of_a_shape_once() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut inside = 0;
        for _ in 0..20_000 {
            let size = 2f64.powf(random.f64() * 34.0 - 8.0);
            let shape = match random.bool() {
                true => Shape::Circle { radius: size },
                false => Shape::Box { width: size * random.f64() * 4.0, height: size * random.f64() * 4.0 },
            };
            // Going past the ends puts many points exactly on them.
            let mut near = |at: f64, reach: f64, max: f64| (at + (random.f64() * 2.0 - 1.0) * reach).clamp(-max, max);
            let centre = Point { longitude: near(0.0, 200.0, MAX_LONGITUDE), latitude: near(0.0, 95.0, MAX_LATITUDE) };
            let cells = shape.cover(centre);
            for spread in [1.0, 1.0, 2.0, 2.0, 4.0, 8.0, 16.0].map(|factor| factor * size / 111_000.0) {
                let longitude = near(centre.longitude, spread, 360.0);
                let longitude =
                    if longitude.abs() > 180.0 { longitude - 360f64.copysign(longitude) } else { longitude };
                let latitude = near(centre.latitude, spread / 4.0, MAX_LATITUDE);
                for longitude in [longitude, centre.longitude, -centre.longitude] {
                    let score = Point { longitude, latitude }.score();
                    if shape.measure(centre, Point::from_score(score)).is_some() {
                        let holders = cells.iter().filter(|cell| cell.scores().contains(&score)).count();
                        assert_eq!(holders, 1, "{shape:?} at {centre:?}: {longitude}, {latitude}");
                        inside += 1;
                    }
                }
            }
        }
        assert!(inside > 100_000, "{inside}");
    }

    #[test]
    fn a_small_shape_has_a_small_cover_anywhere() {
        for (longitude, latitude) in [(0.0, 0.0), (180.0, 10.0), (-180.0, -MAX_LATITUDE), (7.0, MAX_LATITUDE)] {
            let cells = Shape::Circle { radius: 100.0 }.cover(Point { longitude, latitude });
            assert!(!cells.is_empty() && cells.iter().all(|cell| cell.level >= 14), "{cells:?}");
        }
    }
}
