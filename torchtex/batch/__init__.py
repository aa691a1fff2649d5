"""Any method over a folder tree, through Lightning's `Trainer.predict`."""

from torchtex.batch._data import FolderDataModule
from torchtex.batch._module import SynthesisModule
from torchtex.batch._records import Record, load_record
from torchtex.batch._writer import OutputWriter

__all__ = ["FolderDataModule", "OutputWriter", "Record", "SynthesisModule", "load_record"]
