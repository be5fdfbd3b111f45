import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';

import { CONFLICT_CAUSES, type RevertSummary, type TableRevert } from '#catalog/revert';

export class RevertedTableDto implements TableRevert {
  @ApiProperty({ description: '`schema.name`, quoted as SQL needs.' }) table!: string;
  @ApiProperty({ description: 'Rows that the revert puts back.' }) inserted!: number;
  @ApiProperty({ description: 'Rows that it changes back.' }) updated!: number;
  @ApiProperty({ description: 'Rows that it takes away.' }) deleted!: number;
  @ApiProperty({ description: 'Rows that are as they were already.' }) unchanged!: number;
  @ApiProperty({ description: 'Rows that cannot simply be taken back.' }) conflicts!: number;
  @ApiProperty({ description: 'The conflicts in which old values replace later ones.' })
  overwritten!: number;
  @ApiProperty({
    type: 'object',
    properties: Object.fromEntries(
      Object.entries(CONFLICT_CAUSES).map(([cause, words]) => [
        cause,
        { type: 'number', description: `Rows ${words}.` },
      ]),
    ),
  })
  causes!: TableRevert['causes'];
}

export class RevertDto implements RevertSummary {
  @ApiProperty() database!: string;
  @ApiProperty({
    enum: ['preview', 'reverted', 'unchanged'],
    description: 'Only `reverted` has written anything.',
  })
  outcome!: RevertSummary['outcome'];
  @ApiProperty({
    type: Number,
    nullable: true,
    description:
      "The revert's own transaction, which can be reverted in turn unless it has `objects`.",
  })
  xid!: number | null;
  @ApiProperty({ description: 'How many transactions are taken back.' }) transactions!: number;
  @ApiProperty({ type: [Number], description: 'The first hundred of them.' }) xids!: number[];
  @ApiProperty({ type: [RevertedTableDto] }) tables!: RevertedTableDto[];
  @ApiProperty({ type: [String], description: 'The dropped objects that come back.' })
  objects!: string[];
  @ApiProperty({ type: [String], description: 'What does not come back, and what to do next.' })
  notes!: string[];
  @ApiPropertyOptional({
    description: "A file on the agent's host with the three versions of each row in conflict.",
  })
  conflictsFile?: string;
}
