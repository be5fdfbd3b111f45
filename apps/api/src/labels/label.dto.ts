import { ApiProperty } from '@nestjs/swagger';

import { Flag, LABELS_SCHEMA, Labels, Texts } from '../http/fields.js';

export class LabelRequestDto {
  @Labels("Labels to add or change. They go before the agents' files and the invitations.")
  set?: Record<string, string>;

  @Texts('The names of labels to take away, wherever they come from.')
  unset?: string[];

  @Flag("First drop all earlier changes, and go back to the agents' files and the invitations.")
  reset?: boolean;

  @Flag('Only say what would change.')
  dryRun?: boolean;
}

export const LABEL_SOURCES = ['agent file', 'invitation', 'server'] as const;

export class LabelDto {
  @ApiProperty() name!: string;

  @ApiProperty({ type: String, nullable: true, description: 'Null when it has been taken away.' })
  value!: string | null;

  @ApiProperty({ enum: LABEL_SOURCES, description: '`server` is a change made through the API.' })
  source!: (typeof LABEL_SOURCES)[number];

  @ApiProperty({ type: String, nullable: true, description: 'What a reset would leave it as.' })
  given!: string | null;
}

export class ClusterLabelsDto {
  @ApiProperty(LABELS_SCHEMA) labels!: Record<string, string>;
  @ApiProperty({ type: [LabelDto], description: 'By name.' }) origins!: LabelDto[];
  @ApiProperty({ type: String, nullable: true }) policy!: string | null;
}

export class RelabelledDto extends ClusterLabelsDto {
  @ApiProperty({ type: String, nullable: true }) policyBefore!: string | null;

  @ApiProperty({ type: [String], description: 'The tokens whose selector comes to fit it.' })
  tokensGaining!: string[];

  @ApiProperty({ type: [String], description: 'The tokens whose selector no longer fits it.' })
  tokensLosing!: string[];

  @ApiProperty({ type: [String], description: 'The same for the groups of single sign-on.' })
  groupsGaining!: string[];

  @ApiProperty({ type: [String] })
  groupsLosing!: string[];
}
