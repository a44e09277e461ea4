//! Stands in for the transport in a build without MPI, where there is never a team.

use crate::error::{Result, bail};
use crate::linalg::team::Team;

pub type Connection = Box<()>;

/// Several copies that know nothing of each other would write over each other's files.
pub fn connect() -> Result<Option<(Connection, Team)>> {
    if ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE"]
        .iter()
        .any(|name| std::env::var(name).is_ok_and(|size| size != "1"))
    {
        bail!(Invalid, "this varcast was built without MPI; build it with `--features mpi`");
    }
    Ok(None)
}

pub fn wake(_: Team) {}

pub fn sleep() {}
