"""Why a slot failed. A cause is named only once its cure has been applied, and has helped."""
