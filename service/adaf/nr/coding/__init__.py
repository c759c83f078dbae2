"""The UL-SCH of TS 38.212: transport blocks to coded bits, and LLRs back to transport blocks."""
